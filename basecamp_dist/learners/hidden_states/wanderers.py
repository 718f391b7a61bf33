"""Exploration of the fitted model's hidden states.

The spanner covers what the sensor shows. Where that says little, and uniform play soon falls into a state that it
cannot leave, most hidden states are never reached.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from basecamp_dist.planning.model import Model
from workers.policies.belief import SoftController
from workers.reducers.em.counts import Counts
from workers.shape import Shape

DISCOUNT, SWEEPS = 0.9, 40
# Bonuses for a step, against the 1 that makes an action e times as likely:
KEENNESS = (0.03, 0.12)  # of each wanderer, for each factor of e by which the state is rare
SURVIVAL = 0.4  # for a state from which a reward of any sign can still be reached


def wanderers(counts: Counts, shape: Shape) -> list[SoftController]:
    """Random policies that keep out of dead ends, and lean toward the states that were seldom visited."""
    model = Model.of(counts, shape)
    visits = counts.visits[: shape.actions].sum(axis=0, dtype=np.float64) + 1
    rarity = -np.log(visits / visits.sum() + 0.02 / len(visits))
    alive = SURVIVAL * _prospects(model)
    return [_seeking(model, alive + keenness * rarity) for keenness in KEENNESS]


def _prospects(model: Model) -> NDArray[np.float64]:
    """[states]: near 0 where nothing is left to win or lose, and 1 where much is."""
    stakes, later = np.abs(model.reward), np.zeros(len(model.start))
    for _ in range(SWEEPS):
        later = np.maximum(stakes, model.expected(later)).max(axis=0)
    return np.minimum(2 * later / (later.max() or 1.0), 1)


def _seeking(model: Model, bonus: NDArray[np.float64]) -> SoftController:
    """Soft value iteration, as if the state were seen. bonus: [states], for arriving."""
    actions, later = model.shape.actions, np.zeros(len(bonus))
    for _ in range(SWEEPS):
        values = model.expected(bonus + DISCOUNT * later)
        later = logsumexp(values, axis=0) - np.log(actions)
    return model.soft_policy(values[None])
