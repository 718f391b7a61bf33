"""Random policies that look at the last action and observation alone."""

from __future__ import annotations

import random
from bisect import bisect_right
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from workers.compiled import bare_kernel, frozen, inline, kernel
from workers.draws import MEMBER, U, explore, word
from workers.shape import Shape
from workers.tape import Tables, Tape, advance, first_state


@dataclass(frozen=True)
class ReactiveController:
    """There is a row for each symbol, and a last one for a start that shows nothing."""

    reads_parts: ClassVar[bool] = False

    edges: NDArray[np.float32]  # [symbols + 1, actions - 1]: the chance of each action and those before it

    @staticmethod
    def of(chances: NDArray[Any]) -> ReactiveController:
        """chances: [symbols + 1, actions]"""
        return ReactiveController(np.ascontiguousarray(chances.cumsum(axis=1)[:, :-1], np.float32))

    @property
    def step_cost(self) -> float:
        return 6 + self.edges.shape[1] / 4

    def player(self, shape: Shape, row: object = None) -> ReactivePlayer:
        return ReactivePlayer(self, shape)

    def team(self, shape: Shape) -> ReactiveTeam:
        return ReactiveTeam(self)

    def roll(self, tables: Tables, tape: Tape) -> None:
        _roll(tables, tape, frozen(self.edges))


class ReactivePlayer:
    def __init__(self, controller: ReactiveController, shape: Shape) -> None:
        self._edges, self._shape, self._rng = controller.edges.tolist(), shape, random.Random(0)

    def start(self, member: int, observation: int, key: int = 0) -> int:
        self._rng.seed(key)
        return self.step(self._shape.actions, observation)

    def step(self, action: int, observation: int) -> int:
        symbol = action * self._shape.observations + observation if observation >= 0 else -1
        return bisect_right(self._edges[symbol], self._rng.random())


class ReactiveTeam:
    def __init__(self, controller: ReactiveController) -> None:
        self._edges = frozen(controller.edges)

    def start(self, keys: NDArray[np.uint64], members: NDArray[np.int64]) -> None:
        self._keys = keys

    def choose(self, step: int, live: Any, symbols: Any, rows: Any, actions: Any) -> None:
        _choose(self._edges, self._keys, step, live, symbols, actions)


@inline
def _drawn(edges: Any, symbol: Any, key: Any, step: Any) -> int:
    fraction, action = np.float32(word(key, MEMBER, step) >> U(40)) * np.float32(2**-24), 0
    for k in range(edges.shape[1]):
        action += edges[U(symbol), k] <= fraction
    return action


@bare_kernel
def _choose(edges: Any, keys: Any, step: int, live: Any, symbols: Any, actions: Any) -> None:
    for i in live:
        actions[i] = _drawn(edges, symbols[i], keys[i], step)


@kernel
def _roll(tables: Tables, tape: Tape, edges: Any) -> None:
    keys, codes, rewards, returns, weight = tape.keys, tape.codes, tape.rewards, tape.returns, 1.0
    world, burst = np.empty(len(keys), np.uint64), np.zeros(len(keys), np.uint64)
    symbols, chosen = np.full(len(keys), len(edges) - 1), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        world[i] = first_state(tables, keys[i])
    for step in range(tape.stop):
        rate, length = (tape.burst_rate, tape.burst_length) if step < tape.uniform_from else (2**16, 1)
        row = max(step - tape.record_from, 0)
        for i in range(len(keys)):
            chosen[i] = _drawn(edges, symbols[i], keys[i], step)
        for i in range(len(keys) if rate else 0):
            burst[i], uniform = explore(keys[i], step, burst[i], rate, length, tables.actions)
            chosen[i] = np.int64(uniform) if burst[i] else chosen[i]
        for i in range(len(keys)):
            world[i], observation, rewards[row, i] = advance(tables, keys[i], step, world[i], chosen[i])
            symbols[i] = chosen[i] * tables.observations + np.int64(observation)
            codes[row, i] = 2 * symbols[i] + (burst[i] > 0)
        for i in range(len(returns)):
            returns[i] += weight * tables.levels[rewards[row, i]]
        weight *= tape.discount
