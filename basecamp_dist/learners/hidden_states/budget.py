"""How large the refit's models and rounds may be. All of it follows from declared costs and counts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.loop.cover import mean_cost
from basecamp_dist.loop.sampler import Behaviour, Sampler
from workers.policies.parts import Encoding
from workers.reducers.em.counts import Counts
from workers.reducers.em.search import SMALL
from workers.shape import Shape

TRANSITIONS = 6e6  # numbers in a model's transition table
PAYOFFS = 4e6  # numbers in its table of reward bins
BINS = 16
STATISTICS, DENSE = 256, 64  # the most of a model that reads the parts: see `Encoding`; and of its states
READINGS = 4e7  # numbers in the parts that one round holds, for each unit of width
DEEPEST = 4  # see `Search.depth`
SHORTEST = 3  # steps in a mean episode; a window holds a shorter one whole
LONGEST = 400  # steps of an episode that are fitted


def stop(shape: Shape) -> int:
    """The steps of an episode that are worth fitting."""
    return min(shape.horizon, LONGEST, max(20, round(3 / max(1 - shape.discount, 1e-9))))


def most_states(shape: Shape, bins: int, reads_parts: bool = False) -> int:
    moves = shape.actions + shape.first_observation
    most = int(min(math.sqrt(TRANSITIONS / moves), PAYOFFS / (shape.symbols * bins)))
    return min(most, DENSE) if reads_parts else most


def reads_parts(shape: Shape) -> bool:
    """Whether the symbols lose something of the parts, and those are few enough to be modelled one by one."""
    return shape.learned_alphabet and Encoding.edges_of(Encoding.sizes_of(shape))[-1] <= STATISTICS


def levels(shape: Shape, known: NDArray[np.float64], seen: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rewards, sorted, that get a bin each; any other goes with the nearest. Bins change as seldom as they can."""
    room = int(np.clip(PAYOFFS / (shape.symbols * max(shape.observations, 64)), 2, BINS))
    every = np.union1d(known, seen)
    if len(every) <= room:
        return every
    if len(known) > 1 and np.ptp(every) <= 2 * np.ptp(known):
        return known
    return np.unique(np.quantile(every, np.linspace(0, 1, max(room // 2, 2)), method="nearest"))


@dataclass(frozen=True)
class Round:
    searched: int  # episodes, shared among the searches
    held_out: int  # episodes
    care: float  # see `Search`
    effort: float  # of each search, in compiled steps
    depth: float  # see `Search`

    @staticmethod
    def of(sampler: Sampler, mix: list[Behaviour], counts: Counts | None, budget: float) -> Round:
        shape, states = sampler.shape, counts.states if counts else 0
        length = min(sampler.length, stop(shape))
        care = min(math.sqrt(budget * min(length / 60, 1)), 2.5)
        depth = float(np.clip(budget / 2, 1, DEEPEST)) if states > SMALL else 1.0
        steps = min(max(3e5 * care**2, 8000 * states * shape.actions), 2.8e6) * depth
        spend = 2e8 * min(budget, 4) * depth**0.5  # on simulation; an E-step costs about the same
        fitted = min(length, counts.length) if counts else length
        episodes = max(min(steps / fitted, spend / mean_cost(mix, sampler)), 32) * sampler.width
        effort = 1e8 * care**2
        if mix[0].parts:  # such a model starts early in a run, and from a single state
            steps = min(sampler.modest(episodes * length), READINGS * sampler.width / shape.row_size)
            episodes, effort = max(steps / length, 32), 4 * effort
        # A quarter of what is left, so that the policy can still be tried.
        episodes = sampler.affordable(4 * episodes, shape.horizon if sampler.whole else stop(shape)) // 4
        held_out = max(episodes // 10, 2)
        return Round(max(episodes - held_out, 2), held_out, care, effort, depth)
