"""A job, and the units that it is split into. A unit is one remote call, which may be attempted several times."""

from __future__ import annotations

import statistics
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from storage.shards import Shard
from workers.pools.item_work import Keep
from workers.pools.merge_tree import MergeTree, Node
from workers.pools.packing import Packer
from workers.work import Reducer, Segment, WorkItem

# An attempt is overdue after several times as long as its peers took, or after a long time if none has finished.
PATIENCE, LEAST_WAIT_SECONDS, BLIND_WAIT_SECONDS = 4.0, 1.0, 20.0


class Part(NamedTuple):
    """The result of a node of the merge tree."""

    node: Node
    value: Any  # or a stand-in for it
    host: str


@dataclass(eq=False)
class Batch:
    """The dispatcher's side of a job. Its future gets the root's parts, and the steps simulated."""

    number: int
    deadline: float
    tree: MergeTree[Part]
    merge: Callable[[Sequence[Any]], Any] | None
    packer: Packer
    leaves: list[Piece] = field(default_factory=list)
    steps: dict[Node, int] = field(default_factory=dict)  # by leaf, so that work done twice counts once
    future: Future[tuple[list[Any], int]] = field(default_factory=Future)
    over: bool = False
    seconds: dict[str, deque[float]] = field(default_factory=lambda: defaultdict(lambda: deque(maxlen=15)))

    def patience(self, kind: str) -> float:
        """How long an attempt may take before another is started beside it."""
        peers = self.seconds[kind]
        return max(LEAST_WAIT_SECONDS, PATIENCE * statistics.median(peers)) if peers else BLIND_WAIT_SECONDS


@dataclass(eq=False, kw_only=True)
class Unit:
    kind: ClassVar[str]  # the name of the method or task in `workers.pools.remote`
    needs_actor: ClassVar[bool] = False

    running: int = 0  # attempts
    queued: bool = False
    failures: int = 0

    @property
    def owner(self) -> Piece:
        """The piece on whose behalf it runs. Defined while it is wanted."""
        raise NotImplementedError

    @property
    def wanted(self) -> bool:
        raise NotImplementedError

    @property
    def fetch(self) -> bool:
        """Whether its value comes to the driver."""
        return True

    def arguments(self) -> Sequence[Any]:
        raise NotImplementedError


@dataclass(eq=False)
class Rollout(Unit):
    """An item's shard, and the simulation that makes it whenever it is needed and missing."""

    kind, needs_actor = "simulate", True

    item: WorkItem
    held: bool = False
    readers: dict[Reduce, None] = field(default_factory=dict)  # unfinished, oldest first
    shard: Shard | None = None

    @property
    def owner(self) -> Piece:
        return next(iter(self.readers))

    @property
    def wanted(self) -> bool:
        return self.shard is None and bool(self.readers)

    def arguments(self) -> Sequence[Any]:
        batch = self.owner.batch
        return [self.item.name, batch.deadline, *batch.packer.pack(self.item.segments)]


@dataclass(eq=False)
class Piece(Unit):
    """A unit whose value is a node of its job's merge tree."""

    batch: Batch
    node: Node
    done: bool = field(default=False, kw_only=True)

    @property
    def owner(self) -> Piece:
        return self

    @property
    def wanted(self) -> bool:
        return not (self.done or self.batch.over)

    @property
    def fetch(self) -> bool:
        return self.batch.tree.parent(self.node)[0] == self.batch.tree.root


@dataclass(eq=False)
class Reduce(Piece):
    kind = "reduce"

    rollout: Rollout
    reducer: Reducer[Any]
    fresh: bool  # its job is the one that is charged for the item's steps
    keep: Keep | None

    @property
    def last(self) -> bool:
        """Whether nothing else will read the shard."""
        return not self.rollout.held and len(self.rollout.readers) == 1

    def arguments(self) -> Sequence[Any]:
        return [self.rollout.shard, self.batch.packer.share(self.reducer), self.keep, self.last]


@dataclass(eq=False)
class Heat(Piece):
    kind, needs_actor = "score", True

    segments: tuple[Segment, ...]

    def arguments(self) -> Sequence[Any]:
        return [self.batch.deadline, *self.batch.packer.pack(self.segments)]


@dataclass(eq=False)
class Merge(Piece):
    kind = "merge"

    parts: list[Part]

    def arguments(self) -> Sequence[Any]:
        return [self.batch.packer.share(self.batch.merge), *(part.value for part in self.parts)]


@dataclass(eq=False)
class Call(Piece):
    kind = "call"

    function: Callable[[], Any]

    def arguments(self) -> Sequence[Any]:
        return [self.function]
