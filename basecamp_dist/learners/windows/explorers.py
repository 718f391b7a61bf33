"""The pooled learner's explorers: one barycentric spanner for all steps of an episode.

A policy is represented by the share of its time that it spends at each observation. The spanner is a few policies whose
vectors span those of all policies with small coefficients, so together they reach whatever can be reached.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from basecamp_dist.learners.windows.pooled_counts import Coarse
from basecamp_dist.learners.windows.pooled_defaults import DEFAULTS
from basecamp_dist.learners.windows.window_tree import START
from basecamp_dist.loop.sampler import Behaviour
from basecamp_dist.planning.oracles import average_oracle
from basecamp_dist.planning.spanner import MAX_WATCHED, barycentric_spanner
from workers.arrays import Floats, Ints
from workers.policies.window import WindowController


@dataclass(frozen=True)
class Explorers:
    controller: WindowController  # It has one member for each policy of the spanner.
    weights: Floats  # [members]. The share of episodes that each plays.
    cost: float  # The cost of computing the spanner.

    @staticmethod
    def of(model: Coarse, prior: float, length: float, rng: np.random.Generator) -> Explorers:
        """Compute the spanner of this model, for episodes of about this `length`."""
        mdp, tree, excess = model
        shape, one_step = tree.shape, tree.length == 1
        # For each observation: how many real transitions from it have been counted, and whether any leads to it.
        known = np.bincount(
            tree.last[one_step] % shape.observations, excess[one_step].sum(axis=(1, 2)), shape.observations
        )
        reached = excess[one_step].any(axis=(0, 1))
        if not reached.any():
            reached = np.bincount(tree.last[one_step] % shape.observations, minlength=shape.observations) > 0
        watched = _watched((prior + known) * reached, rng)
        coordinate = np.full(shape.observations, -1)
        coordinate[watched] = np.arange(len(watched))
        node_coordinate = np.where(tree.length > 0, coordinate[tree.last % shape.observations], -1)

        steps = int(min(shape.horizon, DEFAULTS.spanner_steps, 4 * length + 4))
        oracle = average_oracle(mdp, steps, node_coordinate, len(watched))
        spanner = barycentric_spanner(oracle, len(watched), tolerance=1e-4, rounds=1)
        novelty = spanner.points @ (1 / (prior + known[watched])) + 1e-30
        even_share = DEFAULTS.spanner_even_share
        return Explorers(
            WindowController.of(mdp.successor, spanner.actions[:, None], np.zeros(shape.horizon), START),
            even_share / len(novelty) + (1 - even_share) * novelty / novelty.sum(),
            steps * (len(mdp.rows.chance) + mdp.rows.reward.size) * (len(watched) + 16) / 4,
        )

    def behaviours(self, share: float) -> list[Behaviour]:
        """Return the members as two behaviours: one with frequent short bursts, and one with rare long bursts."""
        steps = min(len(self.controller.offsets), DEFAULTS.spanner_steps)
        long_rate = min(DEFAULTS.long_bursts_per_episode / steps, DEFAULTS.max_long_burst_rate)
        # An action tells which member is playing, and so where it has been: only uniform steps are unconfounded.
        half = Behaviour(self.controller, share / 2, self.weights, random_steps_only=True)
        return [
            replace(half, burst_rate=DEFAULTS.short_burst_rate, burst_length=DEFAULTS.short_burst_length),
            replace(half, burst_rate=long_rate, burst_length=DEFAULTS.long_burst_length),
        ]


def _watched(seen: Floats, rng: np.random.Generator) -> Ints:
    """Return the observations to span, given their counts: all that were seen, or a sample that favours the rare."""
    watched = np.flatnonzero(seen)
    if len(watched) <= MAX_WATCHED:
        return watched
    probability = seen[watched].astype(float) ** -0.5
    return rng.choice(watched, MAX_WATCHED, replace=False, p=probability / probability.sum())
