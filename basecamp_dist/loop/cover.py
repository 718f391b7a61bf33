"""The policy cover: the explorers of all learners, through which they help each other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from basecamp_dist.loop.sampler import Behaviour, Sampler

BORROWED = 0.12  # of a learner's episodes follow the others' explorers, or fewer if those are dearer to play


class Cover:
    def __init__(self) -> None:
        self._explorers: dict[str, list[Behaviour]] = {}

    def renew(self, learner: str, explorers: list[Behaviour]) -> None:
        self._explorers[learner] = explorers

    def mixture(self, learner: str, sampler: Sampler) -> list[Behaviour]:
        """What this learner samples from: mostly its own explorers."""
        own = self._explorers[learner]
        others = [each for name, explorers in self._explorers.items() if name != learner for each in explorers]
        if not others:
            return own
        share = BORROWED * min(1.0, mean_cost(own, sampler) / mean_cost(others, sampler))
        if share < BORROWED / 10:  # too few episodes to be worth sending the policies
            return own
        # Another learner's actions depend on what this one does not remember, so only its uniform steps are unbiased.
        return _scaled(own, 1 - share) + [replace(each, random_steps_only=True) for each in _scaled(others, share)]


def mean_cost(mixture: list[Behaviour], sampler: Sampler) -> float:
    """Of an episode, in compiled steps."""
    costs = [sampler.episode_cost(each.controller, each.stop) for each in mixture]
    return float(np.average(costs, weights=[each.share for each in mixture]))


def _scaled(mixture: list[Behaviour], total: float) -> list[Behaviour]:
    whole = sum(each.share for each in mixture)
    return [replace(each, share=total * each.share / whole) for each in mixture]
