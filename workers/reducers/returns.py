"""The reducer that sums what followed each step, by window and action."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.compiled import frozen, kernel
from workers.shape import Shape


@dataclass(frozen=True)
class ReturnCounter:
    """Gives [nodes, actions + 1, 3]: the count, sum and sum of squares of the returns from a step on.

    A uniformly drawn action has its own row, and the last row is for all that the policy chose. Each return is taken
    less the mean at its step, which would otherwise be most of its variance.
    """

    shape: Shape
    successor: NDArray[Any]  # [nodes, symbols]
    start: int

    def reduce(self, blocks: Sequence[Block]) -> NDArray[np.float64]:
        shape, sums = self.shape, np.zeros((len(self.successor), self.shape.actions + 1, 3))
        for block in blocks:
            columns = frozen(block.codes), frozen(block.rewards), frozen(block.levels)
            _add(*columns, frozen(self.successor), self.start, shape.observations, float(shape.discount), sums)
        return sums

    def merge(self, parts: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
        return np.sum(parts, axis=0)


@kernel
def _add(
    codes: Any, paid: Any, levels: Any, successor: Any, start: int, observations: int, discount: float, sums: Any
) -> None:
    (rows, lanes), symbols, actions = codes.shape, successor.shape[1], sums.shape[1] - 1
    returns, node = np.zeros((rows + 1, lanes)), np.full(lanes, start)
    for row in range(rows - 1, -1, -1):
        for i in range(lanes):
            returns[row, i] = levels[paid[row, i]] + discount * returns[row + 1, i]
    for row in range(rows):
        usual = returns[row].mean()
        for i in range(lanes):
            symbol, uniform = divmod(np.int64(codes[row, i]), 2)
            if symbol < actions * observations:  # neither the step from reset nor padding
                z, column, gap = node[i], symbol // observations if uniform else actions, returns[row, i] - usual
                sums[z, column, 0] += 1
                sums[z, column, 1] += gap
                sums[z, column, 2] += gap * gap
            node[i] = successor[node[i], min(symbol, symbols - 1)]
