"""A cluster that only pretends to work, for driving the real dispatcher at sizes that no test machine has.

A shard holds nothing but its item's name, and a reducer is given that name in place of blocks.
"""

from __future__ import annotations

import heapq
import itertools
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from storage.shards import DamagedShard, Shard
from workers.pools.backend import Done, Lost, Report, Ticket
from workers.pools.merge_tree import fold


@dataclass(eq=False)
class Actor:
    started: Done
    node: str | None = None
    alive: bool = True
    free_at: float = 0.0
    shards: dict[str, str] = field(default_factory=dict)  # item names, by path


@dataclass(eq=False)
class Stored:
    node: str
    value: Any = None


class SimulatedCluster:
    """A `workers.pools.backend.Backend`. Hold `lock` to change `cpus` or an actor from outside."""

    def __init__(self, nodes: int, cpus: int, seconds: Callable[[str, str], float]) -> None:
        """`seconds` gives the duration of a call from its kind and its node."""
        self.cpus = {f"node-{number}": cpus for number in range(nodes)}
        self.actors: dict[str, list[Actor]] = {}
        self.fetched = 0  # values sent to the driver
        self.lock = threading.Condition()
        self._seconds, self._numbers = seconds, itertools.count()
        self._unplaced: list[Actor] = []
        self._due: list[tuple[float, int, Callable[[], Report], Done]] = []
        self._open = True
        self._clock = threading.Thread(target=self._run, daemon=True)
        self._clock.start()

    def close(self) -> None:
        with self.lock:
            self._open = False
            self.lock.notify()
        self._clock.join()

    def kill_node(self, node: str) -> None:
        with self.lock:
            del self.cpus[node]
            for actor in self.actors.pop(node, []):
                actor.alive = False

    def nodes(self) -> dict[str, float]:
        with self.lock:
            self._place()
            return dict(self.cpus)

    def name_of(self, node: str) -> str:
        return node

    def start_actor(self, done: Done, squeeze_onto: str | None = None) -> Actor:
        with self.lock:
            self._unplaced.append(actor := Actor(done))
            self._place()
            return actor

    def kill_actor(self, actor: Actor) -> None:
        with self.lock:
            actor.alive = False
            for group in (self._unplaced, self.actors.get(actor.node or "", [])):
                if actor in group:
                    group.remove(actor)

    def share(self, value: Any) -> Any:
        return value

    def on_actor(self, actor: Actor, method: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        seconds, stored = (
            0.0 if method == "delete" else self._seconds(method, actor.node or ""),
            Stored(actor.node or ""),
        )

        def finish() -> Report:
            if not actor.alive:
                return Report(Lost("the actor died"))
            if method == "delete":
                actor.shards.pop(arguments[0], None)
                return Report()
            if method == "bundle":
                names, reducer, _, segments = arguments
                stored.value = fold(map(reducer.reduce, names), len(names), reducer.merge)
                steps = sum(s.episodes * s.stop for s in segments)
                return Report(value=stored.value if fetch else None, steps=steps, seconds=seconds)
            path = str(next(self._numbers))
            actor.shards[path] = arguments[0]
            return Report(shard=Shard(path, 1, 0, sum(s.episodes * s.stop for s in arguments[2])), seconds=seconds)

        actor.free_at = max(actor.free_at, time.monotonic()) + seconds
        self._schedule(actor.free_at, finish, done)
        return Ticket(None, None if fetch else stored)

    def on_node(self, node: str, task: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        seconds, stored = self._seconds(task, node), Stored(node)

        def finish() -> Report:
            parts = arguments[1:] if task == "merge" else []
            if any(where not in self.cpus for where in [node, *(part.node for part in parts)]):
                return Report(Lost("a node died"))
            if task == "reduce":
                shard, reducer, _, delete = arguments
                shards = next((a.shards for a in self.actors.get(node, []) if shard.path in a.shards), None)
                if shards is None:
                    return Report(DamagedShard(shard.path))
                stored.value = reducer.reduce(shards.pop(shard.path) if delete else shards[shard.path])
            elif task == "merge":
                stored.value = arguments[0]([part.value for part in parts])
            self.fetched += fetch and task != "warm"
            return Report(value=stored.value if fetch else None, seconds=seconds)

        self._schedule(time.monotonic() + seconds, finish, done)
        return Ticket(None, None if fetch else stored)

    def cancel(self, ticket: Ticket) -> None:
        """The task runs on, as a real one may."""

    def _place(self) -> None:
        for node, cpus in self.cpus.items():
            while self._unplaced and len(self.actors.setdefault(node, [])) < cpus:
                actor = self._unplaced.pop()
                actor.node = node
                self.actors[node].append(actor)
                actor.started(Report(value=node))

    def _schedule(self, when: float, finish: Callable[[], Report], done: Done) -> None:
        with self.lock:
            heapq.heappush(self._due, (when, next(self._numbers), finish, done))
            self.lock.notify()

    def _run(self) -> None:
        while self._open:
            with self.lock:
                if self._due and self._due[0][0] <= time.monotonic():
                    _, _, finish, done = heapq.heappop(self._due)
                    done(finish())
                elif self._open:
                    self.lock.wait(self._due[0][0] - time.monotonic() if self._due else None)
