"""Monte Carlo advantages for the policy gradient of a reactive policy (REINFORCE with a baseline; Williams, 1992).

Let G[t] be the discounted return from step t on, and the baseline b[t] its mean over the block's running episodes. Each
step adds to the entry for the previous symbol and the action that followed it:

    sums[symbol, action] += discount ** (t / 2) * (1, G[t] - b[t])

The exact gradient weights a step by discount ** t, but then learns little about late steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Floats, Indices
from workers.compiled import frozen, kernel
from workers.draws import U
from workers.scores import Scores
from workers.shape import Shape


class Advantages(NamedTuple):
    sums: Floats  # [symbols + 1, actions, 2]: the summed weights, and the summed weighted advantages.
    returns: Scores  # The statistics of the episodes' returns.


@dataclass(frozen=True)
class AdvantageCounter:
    """Sums the weighted advantages of each action, by the symbol that preceded it."""

    shape: Shape
    discount: float

    def reduce(self, blocks: Sequence[Block]) -> Advantages:
        shape, returns = self.shape, []
        sums = np.zeros((shape.symbols + 1, shape.actions, 2))
        for block in blocks:
            columns = frozen(block.codes), frozen(block.rewards), frozen(block.levels)
            returns.append(_add_advantages(*columns, -block.first_step, shape.observations, float(self.discount), sums))
        return Advantages(sums, Scores.of(np.concatenate(returns)[None]))

    def merge(self, parts: Sequence[Advantages]) -> Advantages:
        return Advantages(np.sum([part.sums for part in parts], axis=0), Scores.merge([part.returns for part in parts]))


@kernel
def _add_advantages(
    codes: Indices,
    reward_indices: Indices,
    levels: Floats,
    first_row: int,
    observations: int,
    discount: float,
    sums: Floats,
) -> Floats:
    """Add one block to `sums`, and return each episode's discounted return.

    `codes` and `reward_indices` are [rows, episodes], and row `first_row` holds the first action. A step that no symbol
    precedes is counted in the last row of `sums`.
    """
    (rows, lanes), symbols = codes.shape, len(sums) - 1
    returns, actions = np.zeros(lanes), np.arange(symbols) // observations
    for row in range(rows - 1, first_row - 1, -1):
        total, running, weight = 0.0, 0, discount ** ((row - first_row) / 2)
        for i in range(lanes):
            if codes[row, i] >> 1 < symbols:
                returns[i] = levels[reward_indices[row, i]] + discount * returns[i]
                total, running = total + returns[i], running + 1
        baseline = total / max(running, 1)
        for i in range(lanes):
            if codes[row, i] >> 1 < symbols:
                previous_symbol, action = U(codes[row - 1, i] >> 1 if row else symbols), U(actions[codes[row, i] >> 1])
                sums[previous_symbol, action, 0] += weight
                sums[previous_symbol, action, 1] += weight * (returns[i] - baseline)
    return returns
