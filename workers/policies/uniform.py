"""Random play as a policy. It can beat every policy that forgets, such as where repeating an action is punished."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from workers.compiled import bare_kernel
from workers.draws import explore
from workers.policies.window import WindowController
from workers.shape import Shape
from workers.tape import Tables, Tape


@dataclass(frozen=True)
class UniformController:
    reads_parts: ClassVar[bool] = False

    @property
    def step_cost(self) -> float:
        return 0.0

    def player(self, shape: Shape, row: object = None) -> UniformPlayer:
        return UniformPlayer(shape.actions)

    def team(self, shape: Shape) -> UniformTeam:
        return UniformTeam(shape.actions)

    def roll(self, tables: Tables, tape: Tape) -> None:
        unread = WindowController.of(np.zeros((1, 1), np.uint16), np.zeros((1, 1, 1)), np.zeros(1), 0)
        unread.roll(tables, tape._replace(uniform_from=0))


class UniformPlayer:
    def __init__(self, actions: int) -> None:
        self._actions, self._key, self._step = actions, np.uint64(0), 0

    def start(self, member: int, observation: int, key: int = 0) -> int:
        self._key, self._step = np.uint64(key), -1
        return self.step(0, observation)

    def step(self, action: int, observation: int) -> int:
        self._step, chosen = self._step + 1, np.zeros(1, np.int64)
        _draw(np.array([self._key]), self._step, self._actions, np.zeros(1, np.uint32), chosen)
        return int(chosen[0])


class UniformTeam:
    def __init__(self, actions: int) -> None:
        self._actions = actions

    def start(self, keys: NDArray[np.uint64], members: NDArray[np.int64]) -> None:
        self._keys = keys

    def choose(self, step: int, live: Any, symbols: Any, rows: Any, actions: Any) -> None:
        _draw(self._keys, step, self._actions, live, actions)


@bare_kernel
def _draw(keys: Any, step: int, count: int, live: Any, actions: Any) -> None:
    for i in live:
        actions[i] = explore(keys[i], step, 0, 2**16, 1, count)[1]
