"""The fitted model as the planner sees it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.policies.belief import SoftController
from workers.reducers.em.counts import Counts
from workers.shape import Shape

CAUTION = 0.5  # made-up visits to each state and action that pay the lowest mean reward


@dataclass(frozen=True)
class Model:
    """The moves are the actions, then reset if that gives an observation."""

    shape: Shape
    start: NDArray[np.float32]  # [states]
    transition: NDArray[np.float32]  # [moves, states, next states]
    emission: NDArray[np.float32]  # [moves, observations, next states]
    reward: NDArray[np.float64]  # [actions, states]

    @staticmethod
    def of(counts: Counts, shape: Shape, origin: float = 0.0) -> Model:
        """`origin` was taken off each reward before it was counted."""
        visits, earned = counts.visits[: shape.actions], counts.earned[: shape.actions]
        # Only rows with a whole visit have a mean worth the name.
        lowest = (earned / np.maximum(visits, 1e-9))[visits >= min(1, visits.max())].min()
        reward = origin + (earned + CAUTION * lowest) / (visits + CAUTION)
        return Model(shape, counts.initial(), counts.transition(), counts.emission(), reward)

    def going_on(self) -> NDArray[np.float32]:
        """The actions' emissions [actions, observations, next states], with 0 for the one that ends an episode."""
        emission = self.emission[: self.shape.actions].copy()
        if self.shape.terminates:
            emission[:, self.shape.end] = 0
        return emission

    def expected(self, worth: NDArray[Any]) -> NDArray[np.float32]:
        """[..., actions, states]: the mean worth [..., states] of the next state, which is 0 if the episode ends."""
        ahead = (self._survival * worth[..., None, :]).astype(np.float32).reshape(-1, *self._survival.shape)
        means = self.transition[: self.shape.actions] @ ahead.transpose(1, 2, 0)
        return means.transpose(2, 0, 1).reshape(*worth.shape[:-1], *self._survival.shape)

    @cached_property
    def _survival(self) -> NDArray[np.float32]:
        return self.going_on().sum(axis=1)

    def soft_policy(self, values: NDArray[Any]) -> SoftController:
        """The random policy with these log-odds [goals, actions, states]."""
        goals, actions, states = values.shape
        return SoftController(
            self.start,
            self.transition,
            self.emission,
            values.reshape(-1, states).astype(np.float32),
            np.tile(np.arange(actions), goals),
            np.arange(goals + 1) * actions,
            np.zeros(self.shape.horizon, np.int64),
            states * min(1.0, 3 / self.shape.observations),  # a guess: each observation rules out most states
        )

    def first_beliefs(self) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """The chances [count] of the beliefs [count, states] before the first action, likeliest first."""
        if not self.shape.first_observation:
            return np.ones(1), self.start[None]
        joint = (self.start @ self.transition[-1]) * self.emission[-1]
        chances = joint.sum(axis=1, dtype=np.float64)
        order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances > 1e-4 * chances.max())]
        return chances[order] / chances[order].sum(), (joint[order] / chances[order, None]).astype(np.float32)
