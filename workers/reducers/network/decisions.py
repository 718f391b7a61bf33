"""A shard's episodes as the decisions that a network would have faced in them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Flags, Floats, Ints, Singles
from workers.compiled import kernel
from workers.policies.history import InputArrays, Inputs, observe
from workers.reducers.steps import Steps
from workers.shape import Shape


class Decisions(NamedTuple):
    """Each has one entry for each action that was played, episode after episode."""

    features: Singles  # [decisions, units, features], not standardised
    rows: Singles  # [decisions, row size]: what had been seen, for its mask
    played: Singles  # [decisions, parts of the action]
    rewards: Floats
    steps: Ints
    last: Flags  # It was its episode's last.

    @staticmethod
    def of(blocks: Sequence[Block], shape: Shape, inputs: Inputs) -> Decisions:
        recorded = Steps.of(blocks, shape)
        acting = recorded.acting
        rows, steps = recorded.rows[acting], recorded.step[acting]
        features = np.empty((len(rows), inputs.units, inputs.features), np.float32)
        _replay(inputs.arrays(), shape.horizon, rows, steps, inputs.memory(1)[0], features)
        played = recorded.rows[acting[:, None] + 1, shape.action_columns]
        return Decisions(features, rows, played, recorded.rewards[acting + 1], steps, np.append(steps[1:] == 0, True))

    def returns(self, discount: float) -> Floats:
        """[episodes]"""
        return np.add.reduceat(self.rewards * discount**self.steps, np.flatnonzero(self.steps == 0))


@kernel
def _replay(inputs: InputArrays, horizon: int, rows: Singles, steps: Ints, memory: Singles, features: Singles) -> None:
    for t in range(len(rows)):
        observe(inputs, horizon, rows[t], steps[t], steps[t], memory, features[t])


@kernel
def advantages(rewards: Floats, values: Floats, last: Flags, discount: float, decay: float) -> Floats:
    """Generalised advantage estimation (Schulman et al., 2016), in which `decay` is λ."""
    found = np.empty(len(rewards))
    for t in range(len(rewards) - 1, -1, -1):
        later = 0.0 if last[t] else discount * (values[t + 1] + decay * found[t + 1])
        found[t] = rewards[t] + later - values[t]
    return found
