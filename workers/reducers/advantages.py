"""The reducer behind a reactive policy's gradient: the returns that followed each action, by the symbol before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.compiled import frozen, kernel
from workers.draws import U
from workers.scores import Scores
from workers.shape import Shape


class Advantages(NamedTuple):
    sums: NDArray[np.float64]  # [symbols + 1, actions, 2]: the steps' weights, and their weighted returns
    returns: Scores  # of the episodes


@dataclass(frozen=True)
class AdvantageCounter:
    """Each return is taken less the mean at its step.

    A step weighs the square root of its discount. The true gradient has the whole of it, but then learns little about
    what comes late.
    """

    shape: Shape
    discount: float

    def reduce(self, blocks: Sequence[Block]) -> Advantages:
        shape, returns = self.shape, []
        sums = np.zeros((shape.symbols + 1, shape.actions, 2))
        for block in blocks:
            columns = frozen(block.codes), frozen(block.rewards), frozen(block.levels)
            returns.append(_add(*columns, -block.first_step, shape.observations, float(self.discount), sums))
        return Advantages(sums, Scores.of(np.concatenate(returns)[None]))

    def merge(self, parts: Sequence[Advantages]) -> Advantages:
        return Advantages(np.sum([part.sums for part in parts], axis=0), Scores.merge([part.returns for part in parts]))


@kernel
def _add(codes: Any, paid: Any, levels: Any, first: int, observations: int, discount: float, sums: Any) -> Any:
    """Returns each episode's return. Row `first` holds the first action."""
    (rows, lanes), symbols = codes.shape, len(sums) - 1
    returns, actions = np.zeros(lanes), np.arange(symbols) // observations
    for row in range(rows - 1, first - 1, -1):
        total, live, weight = 0.0, 0, discount ** ((row - first) / 2)
        for i in range(lanes):
            if codes[row, i] >> 1 < symbols:
                returns[i] = levels[paid[row, i]] + discount * returns[i]
                total, live = total + returns[i], live + 1
        usual = total / max(live, 1)
        for i in range(lanes):
            if codes[row, i] >> 1 < symbols:
                before, action = U(codes[row - 1, i] >> 1 if row else symbols), U(actions[codes[row, i] >> 1])
                sums[before, action, 0] += weight
                sums[before, action, 1] += weight * (returns[i] - usual)
    return returns
