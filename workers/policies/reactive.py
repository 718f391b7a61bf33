"""Stochastic reactive policies, whose action depends only on the last action and observation."""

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
    """A distribution over the actions for each symbol, and a last one for a first step without an observation."""

    reads_parts: ClassVar[bool] = False

    edges: Singles  # [symbols + 1, actions - 1]: cumulative probabilities, without the final 1.

    @staticmethod
    def of(probabilities: NDArray[Any]) -> ReactiveController:
        """Make the policy from action probabilities of the shape [symbols + 1, actions]."""
        return ReactiveController(np.ascontiguousarray(probabilities.cumsum(axis=1)[:, :-1], np.float32))

    @property
    def step_cost(self) -> float:
        return 6 + self.edges.shape[1] / 4

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        require_fit(self.edges.shape == (shape.symbols + 1, shape.actions - 1))
        return bound(_act, frozen(self.edges), lanes.keys, lanes.symbols, lanes.actions)


@bare_kernel
def _act(
    cumulative: Singles, keys: Keys, symbols: Ints, actions: Ints, step: int, stage: int, live: LaneNumbers
) -> None:
    for i in live:
        row = U(len(cumulative) - 1 if symbols[i] == NOTHING_SEEN else symbols[i])
        uniform, action = np.float32(word(keys[i], MEMBER, step) >> U(40)) * np.float32(2**-24), 0
        for k in range(cumulative.shape[1]):
            action += cumulative[row, k] <= uniform
        actions[i] = action
