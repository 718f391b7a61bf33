"""Stochastic policies that explore the HMM's hidden states. The spanner covers only what the observations show."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from basecamp_dist.learners.hidden_states.defaults import DEFAULTS
from basecamp_dist.planning.model import Model
from workers.arrays import Floats, Singles
from workers.policies.belief import SoftController
from workers.reducers.em.counts import Counts
from workers.shape import Shape


def novelty_seeker(counts: Counts, shape: Shape) -> SoftController:
    """Return a policy that avoids dead ends and prefers seldom visited states.

    It comes from soft value iteration on an exploration bonus, and its logits are the action values.
    """
    model = Model.of(counts, shape)
    visits = counts.visits[: shape.actions].sum(axis=0, dtype=np.float64) + 1
    rarity = -np.log(visits / visits.sum() + DEFAULTS.rarity_floor / len(visits))
    bonus = DEFAULTS.prospect_bonus * _prospects(model) + DEFAULTS.rarity_bonus * rarity
    next_values = np.zeros(len(visits))
    for _ in range(DEFAULTS.explorer_sweeps):
        values = model.expected(bonus + DEFAULTS.explorer_discount * next_values)
        next_values = logsumexp(values, axis=0) - np.log(shape.actions)
    return model.soft_policy(values[None])


def _prospects(model: Model) -> Floats:
    """Return how much is still at stake in each state: 0 if all rewards within reach are equal, and at most 1."""
    signed = np.stack([model.reward, -model.reward])
    highest = signed.max(axis=1)
    for _ in range(DEFAULTS.explorer_sweeps):
        highest = np.maximum(signed, model.expected(highest)).max(axis=1)
    stakes = highest.sum(axis=0)
    return np.minimum(2 * stakes / (stakes.max() or 1.0), 1)


def goal_seeker(counts: Counts, shape: Shape, rng: np.random.Generator) -> SoftController:
    """Return a policy that heads in turn for an observation and for a reward, mostly ones that are hard to predict.

    A model learns that an observation predicts a reward only from episodes that hold both. Where the two lie far
    apart, uniform play has hardly any.
    """
    model, events = Model.of(counts, shape), counts.reward_counts[: shape.actions]
    # The hidden state may settle a random outcome long before an observation shows it. So surprise is measured given
    # the last observation, and not given the state.
    emissions = counts.observation_counts.sum(axis=0)
    emissions /= emissions.sum(axis=0) + 1e-9
    clues = _goals(events.sum(axis=2) @ emissions.T, rng) @ emissions
    return model.soft_policy(_routes(model, np.concatenate([clues, _goals(events.sum(axis=1), rng)])))


def _goals(events: Singles, rng: np.random.Generator) -> Singles:
    """Draw rare and surprising events as goals, given their counts [actions, events, conditions].

    A condition is a state or an observation. Returns each goal's probability [goals, actions, conditions], divided by
    its maximum.
    """
    probability, total = events / (events.sum(axis=1, keepdims=True) + 0.5), events.sum(axis=(0, 2), dtype=np.float64)
    surprise = (events * (1 - probability)).sum(axis=(0, 2)) / (total + 1)
    cumulative = np.cumsum((total > 0) * (surprise + 1e-3) / np.sqrt(total + 1e-3 * total.sum()))
    quantiles = (np.arange(DEFAULTS.goals) + rng.random()) / DEFAULTS.goals  # Systematic sampling.
    drawn = probability[:, np.searchsorted(cumulative / cumulative[-1], quantiles)].transpose(1, 0, 2)
    return drawn / (drawn.max(axis=(1, 2), keepdims=True) + 1e-9)


def _routes(model: Model, goals: Singles) -> Singles:
    """Return logits [goals, actions, states], from the steps that each action would waste if the state were known."""
    next_values = np.zeros_like(goals[:, 0])
    for _ in range(DEFAULTS.explorer_sweeps):
        values = goals + (1 - goals) * DEFAULTS.explorer_discount * model.expected(next_values)
        next_values = values.max(axis=1)
    wasted = np.log((values + 1e-4) / (next_values[:, None] + 1e-4)) / np.log(DEFAULTS.explorer_discount)
    return -DEFAULTS.detour_penalty * np.minimum(wasted, DEFAULTS.max_detour)
