"""The POMDP that the planner solves, estimated from the expected counts of Baum-Welch.

Its probabilities are the normalised counts. Its rewards are pessimistic where visits are few:

    reward(a, s) = (reward_sums + PESSIMISTIC_VISITS * the lowest mean reward) / (visits + PESSIMISTIC_VISITS)
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Singles
from workers.policies.belief import SoftController
from workers.reducers.em.counts import Counts
from workers.shape import Shape

PESSIMISTIC_VISITS = 0.5  # Each state and action gets this many pseudo-visits that pay the lowest mean reward.


@dataclass(frozen=True)
class Model:
    """A tabular POMDP. Its moves are the actions, followed by the reset if that gives an observation."""

    shape: Shape
    start: Singles  # [states]
    transition: Singles  # [moves, states, next states]
    emission: Singles  # [moves, observations, next states]
    reward: Floats  # [actions, states]

    @staticmethod
    def of(counts: Counts, shape: Shape, origin: float = 0.0) -> Model:
        """Estimate the model. `origin` was subtracted from each reward before it was counted, and is added back."""
        visits, reward_sums = counts.visits[: shape.actions], counts.reward_sums[: shape.actions]
        # A row's mean is too noisy to use unless it has at least one expected visit.
        lowest = (reward_sums / np.maximum(visits, 1e-9))[visits >= min(1, visits.max())].min()
        reward = origin + (reward_sums + PESSIMISTIC_VISITS * lowest) / (visits + PESSIMISTIC_VISITS)
        return Model(shape, counts.initial(), counts.transition(), counts.emission(), reward)

    def continuing_emission(self) -> Singles:
        """Return the emissions [actions, observations, next states], with 0 for the terminal observation."""
        emission = self.emission[: self.shape.actions].copy()
        if self.shape.terminates:
            emission[:, self.shape.end] = 0
        return emission

    def expected(self, values: NDArray[np.floating[Any]]) -> Singles:
        """Return the expectation [..., actions, states] of the next state's `values` [..., states].

        The value after an episode ends is 0.
        """
        surviving = (self._survival * values[..., None, :]).astype(np.float32).reshape(-1, *self._survival.shape)
        means = self.transition[: self.shape.actions] @ surviving.transpose(1, 2, 0)
        return means.transpose(2, 0, 1).reshape(*values.shape[:-1], *self._survival.shape)

    @cached_property
    def _survival(self) -> Singles:
        """The probability [actions, next states] that the episode continues."""
        return self.continuing_emission().sum(axis=1)

    def soft_policy(self, values: NDArray[np.floating[Any]]) -> SoftController:
        """Return the softmax policy over beliefs whose logits in each state are `values` [goals, actions, states]."""
        goals, actions, states = values.shape
        return SoftController(
            self.start,
            self.transition,
            self.emission,
            values.reshape(-1, states).astype(np.float32),
            np.tile(np.arange(actions), goals),
            np.arange(goals + 1) * actions,
            np.zeros(self.shape.horizon, np.int64),
            # This guesses the size of a belief: each observation rules out most states.
            states * min(1.0, 3 / self.shape.observations),
        )

    def first_beliefs(self) -> tuple[Floats, Singles]:
        """Return the probabilities [count] and the beliefs [count, states] before the first action, likeliest first."""
        if not self.shape.first_observation:
            return np.ones(1), self.start[None]
        joint = (self.start @ self.transition[-1]) * self.emission[-1]
        probabilities = joint.sum(axis=1, dtype=np.float64)
        order = np.argsort(-probabilities, kind="stable")[
            : np.count_nonzero(probabilities > 1e-4 * probabilities.max())
        ]
        return probabilities[order] / probabilities[order].sum(), (joint[order] / probabilities[order, None]).astype(
            np.float32
        )
