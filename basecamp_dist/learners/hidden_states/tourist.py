"""Exploration that links a clue to a reward.

A model learns that an observation foretells a reward only from episodes that hold both. Where the two lie far apart,
aimless play has hardly any.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.planning.model import Model
from workers.policies.belief import SoftController
from workers.reducers.em.counts import Counts
from workers.shape import Shape

GOALS = 16  # of each kind
DISCOUNT, SWEEPS = 0.9, 40
KEENNESS = 2.0  # an action that wastes a step is less likely by this many factors of e
DETOUR = 4  # steps; a longer one counts as no worse


def tourist(counts: Counts, shape: Shape, rng: np.random.Generator) -> SoftController:
    """A random policy that heads in turn for an observation and for a reward, mostly ones that are hard to foresee."""
    model, events = Model.of(counts, shape), counts.payoffs[: shape.actions]
    # A model may toss its coin long before the observation shows it, so surprise is judged from the last observation.
    looks = counts.sights.sum(axis=0)
    looks /= looks.sum(axis=0) + 1e-9
    clues = _goals(events.sum(axis=2) @ looks.T, rng) @ looks
    return model.soft_policy(_routes(model, np.concatenate([clues, _goals(events.sum(axis=1), rng)])))


def _goals(events: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    """Draw rare and surprising events, given their counts [actions, events, situations].

    Returns the chance of each [goals, actions, situations], in shares of its highest.
    """
    chance, total = events / (events.sum(axis=1, keepdims=True) + 0.5), events.sum(axis=(0, 2), dtype=np.float64)
    surprise = (events * (1 - chance)).sum(axis=(0, 2)) / (total + 1)
    edges = np.cumsum((total > 0) * (surprise + 1e-3) / np.sqrt(total + 1e-3 * total.sum()))
    drawn = chance[:, np.searchsorted(edges / edges[-1], (np.arange(GOALS) + rng.random()) / GOALS)].transpose(1, 0, 2)
    return drawn / (drawn.max(axis=(1, 2), keepdims=True) + 1e-9)


def _routes(model: Model, goals: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each action's log-odds [goals, actions, states], from the steps that it wastes if the state is seen."""
    later = np.zeros_like(goals[:, 0])
    for _ in range(SWEEPS):
        values = goals + (1 - goals) * DISCOUNT * model.expected(later)
        later = values.max(axis=1)
    wasted = np.log((values + 1e-4) / (later[:, None] + 1e-4)) / np.log(DISCOUNT)
    return -KEENNESS * np.minimum(wasted, DETOUR)
