"""Random policies that look at the last action and observation alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Ints, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel, frozen
from workers.draws import MEMBER, U, word
from workers.playing import NOTHING_SEEN, BatchPolicy, Lanes, require_fit
from workers.policies.binding import bound
from workers.shape import Shape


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

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        require_fit(self.edges.shape == (shape.symbols + 1, shape.actions - 1))
        return bound(_act, frozen(self.edges), lanes.keys, lanes.symbols, lanes.actions)


@bare_kernel
def _act(edges: Singles, keys: Keys, symbols: Ints, actions: Ints, step: int, stage: int, live: LaneNumbers) -> None:
    for i in live:
        row = U(len(edges) - 1 if symbols[i] == NOTHING_SEEN else symbols[i])
        fraction, action = np.float32(word(keys[i], MEMBER, step) >> U(40)) * np.float32(2**-24), 0
        for k in range(edges.shape[1]):
            action += edges[row, k] <= fraction
        actions[i] = action
