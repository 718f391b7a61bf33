"""A shard's episodes as the decisions that a network would have faced in them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Flags, Floats, Ints, Singles
from workers.compiled import bare_kernel, kernel
from workers.policies.history import InputArrays, Inputs, observe
from workers.reducers.steps import Steps
from workers.shape import Shape

REWARD_RATES = 1.0, 0.5, 0.2, 0.05  # See `earlier_rewards`.


class Decisions(NamedTuple):
    """Each has one entry for each action that was played, episode after episode."""

    features: Singles  # [decisions, units, features], not standardised
    rows: Singles  # [decisions, row size]: what had been seen, for its mask
    played: Singles  # [decisions, parts of the action]
    rewards: Floats
    steps: Ints
    last: Flags  # It was its episode's last.
    # The episode was left here although it goes on. Such a decision has no outcome, and serves only for its value.
    cut: Flags

    @staticmethod
    def of(blocks: Sequence[Block], shape: Shape, inputs: Inputs) -> Decisions:
        recorded = Steps.of(blocks, shape)
        acting = recorded.acting
        rows, steps = recorded.rows[acting], recorded.step[acting]
        features = np.empty((len(rows), inputs.units, inputs.features), np.float32)
        _replay(inputs.arrays(), shape.clock_horizon, rows, steps, inputs.memory(1)[0], features)
        played = recorded.rows[acting[:, None] + 1, shape.action_columns]
        last = np.append(steps[1:] == 0, True)
        # Some simulators report their limit on steps as a termination, so the horizon counts as a cut in any case.
        cut = last & shape.ongoing & (~recorded.ended[acting + 1] | (steps == shape.horizon - 1))
        return Decisions(features, rows, played, recorded.rewards[acting + 1], steps, last, cut)

    def seed_numbers(self, seeds: int) -> Ints:
        """[decisions]: which seed each came from, if the same `seeds` were played over and over in order."""
        return (np.cumsum(self.steps == 0) - 1) % seeds

    def returns(self, discount: float, seeds: int) -> Floats:
        """[seeds]: the mean return of each one's episodes. Unlike the episodes' own, these are independent."""
        numbers = self.seed_numbers(seeds)
        return np.bincount(numbers, self.rewards * discount**self.steps) / np.bincount(numbers[self.steps == 0])


@bare_kernel
def _replay(inputs: InputArrays, horizon: int, rows: Singles, steps: Ints, memory: Singles, features: Singles) -> None:
    for t in range(len(rows)):
        observe(inputs, horizon, rows[t], steps[t], steps[t], memory, features[t])


@kernel
def earlier_rewards(rewards: Floats, steps: Ints) -> Singles:
    """[decisions, rates]: means of the episode's rewards before each decision, which fade at each of `REWARD_RATES`.

    The critic is given these although the policy is not. They often reveal what the readings hide, such as a backlog
    or a breakdown. Since they precede the action, the critic remains an unbiased baseline.
    """
    means = np.zeros((len(rewards), len(REWARD_RATES)), np.float32)
    for t in range(len(rewards)):
        for k in range(len(REWARD_RATES) if steps[t] else 0):
            means[t, k] = means[t - 1, k] + max(REWARD_RATES[k], 1 / steps[t]) * (rewards[t - 1] - means[t - 1, k])
    return means


def without_shared_luck(gains: Floats, moments: Ints) -> Floats:
    """Subtract from each advantage what those of its twins predict of it, by least squares.

    Twins are episodes with the same seed and other draws of the actions. `moments` is equal for their decisions at
    the same step. A day's demand or a sensor's noise is common to them, and is often nine tenths of the variance. No
    twin depends on another's actions, so this is a baseline that leaves the gradient unbiased (Kool et al., 2019). If
    the simulator ignores its seed, or its episodes soon part ways, the fitted slope is near 0 and nothing changes.
    """
    centred = gains - gains.mean()
    others = (np.bincount(moments, centred)[moments] - centred) / np.maximum(np.bincount(moments)[moments] - 1, 1)
    slope = np.clip((centred * others).sum() / max((others * others).sum(), 1e-300), 0, 1)
    return np.asarray(centred - slope * others)
