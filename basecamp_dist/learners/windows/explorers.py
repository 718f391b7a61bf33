"""Exploration policies for the pooled learner, which fits one model on windows of history for all steps of an episode.

A policy is represented by its occupancy vector: the share of steps at which it sees each observation. A barycentric
spanner is a few policies such that any policy's vector is a linear combination of theirs, with small coefficients. So
together they reach every observation that any policy can reach. One spanner serves all steps of an episode.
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
    controller: WindowController  # It is a mixture, whose members are the spanner's policies.
    weights: Floats  # [members]: the share of episodes that each member plays.
    cost: float  # The cost of computing the spanner.

    @staticmethod
    def of(model: Coarse, prior: float, length: float, rng: np.random.Generator) -> Explorers:
        """Compute the spanner of this model, for episodes of about `length` steps.

        Members that reach seldom seen observations get more weight. `prior` is a pseudo-count for each observation.
        """
        mdp, tree, excess = model
        shape, one_step = tree.shape, tree.length == 1
        # `excess` counts the transitions that observation noise does not explain. For each observation, `known` is the
        # number of those that start from it, and `reached` says whether any leads to it.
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
        """Return two behaviour policies that split `share` of the episodes equally.

        Both play the spanner's policies, interrupted by *bursts*, which are runs of uniformly random actions. One has
        frequent short bursts, and the other has rare long ones.
        """
        steps = min(len(self.controller.offsets), DEFAULTS.spanner_steps)
        long_rate = min(DEFAULTS.long_bursts_per_episode / steps, DEFAULTS.max_long_burst_rate)
        # A member's action reveals which member is playing, and so is correlated with the hidden state. That would
        # confound the estimated transitions, so only the steps with random actions are counted.
        half = Behaviour(self.controller, share / 2, self.weights, random_steps_only=True)
        return [
            replace(half, burst_rate=DEFAULTS.short_burst_rate, burst_length=DEFAULTS.short_burst_length),
            replace(half, burst_rate=long_rate, burst_length=DEFAULTS.long_burst_length),
        ]


def _watched(seen: Floats, rng: np.random.Generator) -> Ints:
    """Choose the observations that are the coordinates of the occupancy vectors, given their counts in `seen`.

    These are all that have a positive count or, if there are too many, a sample that favours the rare ones.
    """
    watched = np.flatnonzero(seen)
    if len(watched) <= MAX_WATCHED:
        return watched
    probability = seen[watched].astype(float) ** -0.5
    return rng.choice(watched, MAX_WATCHED, replace=False, p=probability / probability.sum())
