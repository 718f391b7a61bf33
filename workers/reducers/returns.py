"""Monte Carlo estimates of action values, by window and action (every-visit Monte Carlo with a baseline).

Let G[t] be the discounted return from step t on, and the baseline b[t] its mean over the block. Each step adds (1, G[t]
- b[t], (G[t] - b[t]) ** 2) to the entry for its window and action. Without the baseline, the step number would account
for most of the variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from storage.shards import Block
from workers.arrays import Floats, Indices
from workers.compiled import frozen, kernel
from workers.shape import Shape


@dataclass(frozen=True)
class ReturnCounter:
    """Returns [nodes, actions + 1, 3]: the count, sum and sum of squares of the returns less their baseline.

    An action that was drawn uniformly is counted under its own index. All the actions that the policy chose share the
    last index.
    """

    shape: Shape
    successor: Indices  # [nodes, symbols]
    start: int  # The node before an episode's first symbol.

    def reduce(self, blocks: Sequence[Block]) -> Floats:
        shape, sums = self.shape, np.zeros((len(self.successor), self.shape.actions + 1, 3))
        for block in blocks:
            columns = frozen(block.codes), frozen(block.rewards), frozen(block.levels)
            _add_returns(*columns, frozen(self.successor), self.start, shape.observations, float(shape.discount), sums)
        return sums

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return np.sum(parts, axis=0)


@kernel
def _add_returns(
    codes: Indices,
    reward_indices: Indices,
    levels: Floats,
    successor: Indices,
    start: int,
    observations: int,
    discount: float,
    sums: Floats,
) -> None:
    """Add one block to `sums`. `codes` and `reward_indices` are [rows, episodes]."""
    (rows, lanes), symbols, actions = codes.shape, successor.shape[1], sums.shape[1] - 1
    returns, node = np.zeros((rows + 1, lanes)), np.full(lanes, start)
    for row in range(rows - 1, -1, -1):
        for i in range(lanes):
            returns[row, i] = levels[reward_indices[row, i]] + discount * returns[row + 1, i]
    for row in range(rows):
        baseline = returns[row].mean()
        for i in range(lanes):
            symbol, uniform = divmod(np.int64(codes[row, i]), 2)
            if symbol < actions * observations:  # This leaves out padding and the observation from reset.
                current, column, advantage = (
                    node[i],
                    symbol // observations if uniform else actions,
                    returns[row, i] - baseline,
                )
                sums[current, column, 0] += 1
                sums[current, column, 1] += advantage
                sums[current, column, 2] += advantage * advantage
            node[i] = successor[node[i], min(symbol, symbols - 1)]
