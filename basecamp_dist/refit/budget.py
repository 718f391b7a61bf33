"""How large the refit's models and rounds may be. All of it follows from declared costs and counts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learning.sampler import Behaviour, Sampler
from workers.em_counts import Counts
from workers.shape import Shape

TRANSITIONS = 2e6  # numbers in a model's transition table
PAYOFFS = 4e6  # numbers in its table of reward bins
BINS = 16
LONGEST = 400  # steps of an episode that are fitted
SMALL = 32  # hidden states; up to here one search all but settles the fit


def stop(shape: Shape) -> int:
    """The steps of an episode that are worth fitting."""
    return min(shape.horizon, LONGEST, max(20, round(3 / max(1 - shape.discount, 1e-9))))


def most_states(shape: Shape, bins: int) -> int:
    moves = shape.actions + shape.first_observation
    return int(min(math.sqrt(TRANSITIONS / moves), PAYOFFS / (shape.symbols * bins)))


def levels(shape: Shape, known: NDArray[np.float64], seen: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rewards, sorted, that get a bin each; any other goes with the nearest. Bins change as seldom as they can."""
    room = int(np.clip(PAYOFFS / (shape.symbols * max(shape.observations, 64)), 2, BINS))
    every = np.union1d(known, seen)
    if len(every) <= room:
        return every
    if len(known) > 1 and np.ptp(every) <= 2 * np.ptp(known):
        return known
    return np.unique(np.quantile(every, np.linspace(0, 1, max(room // 2, 2)), method="nearest"))


def patience(counts: Counts | None) -> float:
    """The idle rounds after which the refit stops."""
    return 2 if counts is None or counts.states <= SMALL else 5


@dataclass(frozen=True)
class Round:
    episodes: int
    held_out: int  # episodes
    shards: int
    effort: float  # of each search, in compiled steps
    plans: int

    @staticmethod
    def of(sampler: Sampler, mix: list[Behaviour], counts: Counts | None, number: int) -> Round:
        shape, states = sampler.shape, counts.states if counts else 0
        steps = min(max(4e5, 2000 * states * shape.actions), 2e6)
        cost = float(
            np.average([sampler.episode_cost(b.controller, b.stop) for b in mix], weights=[b.share for b in mix])
        )
        episodes = max(min(steps / min(sampler.length, stop(shape)), min(2e8 * 2 ** min(number, 8), 1e9) / cost), 32)
        # A quarter of what is left, so that the policy can still be tried.
        episodes = sampler.affordable(4 * episodes, shape.horizon if sampler.whole else stop(shape)) // 4
        held_out = max(episodes // 6, 2)
        slow = shape.step_cost > 100
        return Round(
            episodes - held_out, held_out, 2 if slow else 4, 1e8 if states <= SMALL else 4e8, 1 + (states > SMALL)
        )
