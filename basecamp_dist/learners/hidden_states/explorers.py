"""Random policies that explore the fitted model's hidden states. The spanner covers only what the sensor shows."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from basecamp_dist.planning.model import Model
from workers.policies.belief import SoftController
from workers.reducers.em.counts import Counts
from workers.shape import Shape

DISCOUNT, SWEEPS = 0.95, 60  # of the value iteration behind each policy
GOALS = 16  # of each kind


def novelty_seeker(counts: Counts, shape: Shape) -> SoftController:
    """Keeps out of dead ends, and leans toward the states that were seldom visited, by soft value iteration.

    A gain of 1 makes an action e times likelier.
    """
    model = Model.of(counts, shape)
    visits = counts.visits[: shape.actions].sum(axis=0, dtype=np.float64) + 1
    rarity = -np.log(visits / visits.sum() + 0.02 / len(visits))
    bonus, later = 0.4 * _prospects(model) + 0.2 * rarity, np.zeros(len(visits))
    for _ in range(SWEEPS):
        values = model.expected(bonus + DISCOUNT * later)
        later = logsumexp(values, axis=0) - np.log(shape.actions)
    return model.soft_policy(values[None])


def _prospects(model: Model) -> NDArray[np.float64]:
    """[states]: near 0 where all the rewards within reach are the same, and 1 where they differ much."""
    signed = np.stack([model.reward, -model.reward])
    highest = signed.max(axis=1)
    for _ in range(SWEEPS):
        highest = np.maximum(signed, model.expected(highest)).max(axis=1)
    stakes = highest.sum(axis=0)
    return np.minimum(2 * stakes / (stakes.max() or 1.0), 1)


def goal_seeker(counts: Counts, shape: Shape, rng: np.random.Generator) -> SoftController:
    """Heads in turn for an observation and for a reward, mostly ones that are hard to foresee.

    A model learns that an observation foretells a reward only from episodes that hold both. Where the two lie far
    apart, uniform play has hardly any.
    """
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
    return -2 * np.minimum(wasted, 4)  # a long detour counts as no worse than a few steps
