"""The policy cover: the behaviour policies, or explorers, of all learners.

Each learner samples mostly from its own explorers and borrows a few episodes from the others', so that what one learner
has reached, the rest can learn about.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from basecamp_dist.loop.sampler import Behaviour, Sampler
from workers.playing import Controller
from workers.policies.window import WindowController
from workers.shape import Shape

BORROWED = 0.12  # The share of a learner's episodes that follow others' explorers. It is less if those cost more.
EPSILON = 0.1  # The probability that a step of a learned policy starts a burst of uniform actions.
LONGEST_BURST = 2  # A longer burst would leave few episodes near the route that the policy takes.


class Cover:
    def __init__(self) -> None:
        self._explorers: dict[str, list[Behaviour]] = {}

    def renew(self, learner: str, explorers: list[Behaviour]) -> None:
        self._explorers[learner] = explorers

    def mixture(self, learner: str, sampler: Sampler) -> list[Behaviour]:
        """Return the behaviour policies that this learner samples from."""
        own = self._explorers[learner]
        others = [each for name, explorers in self._explorers.items() if name != learner for each in explorers]
        if not others:
            return own
        share = BORROWED * min(1.0, mean_cost(own, sampler) / mean_cost(others, sampler))
        if share < BORROWED / 10:  # So few episodes are not worth sending the policies to the workers.
            return own
        # Another learner's actions depend on what this one does not remember, so only its uniform steps are unbiased.
        return _scaled(own, 1 - share) + [replace(each, random_steps_only=True) for each in _scaled(others, share)]


def uniform_play(shape: Shape, share: float = 1.0) -> Behaviour:
    """Return the behaviour that draws every action uniformly, and records that it did."""
    return Behaviour(WindowController.constant(shape), share, uniform_from=0)


def with_exploration(policy: Controller, share: float = 1.0) -> Behaviour:
    """Return the policy with temporally extended exploration, as in εz-greedy (Dabney, Ostrovski and Barreto, 2021).

    Unlike there, each step of a burst draws a new action.
    """
    return Behaviour(policy, share, burst_rate=EPSILON, burst_length=LONGEST_BURST)


def mean_cost(mixture: list[Behaviour], sampler: Sampler) -> float:
    """Return the mean cost of an episode of the mixture."""
    costs = [sampler.episode_cost(each.controller, each.stop) for each in mixture]
    return float(np.average(costs, weights=[each.share for each in mixture]))


def _scaled(mixture: list[Behaviour], total: float) -> list[Behaviour]:
    whole = sum(each.share for each in mixture)
    return [replace(each, share=total * each.share / whole) for each in mixture]
