"""The pooled method's spanner: one for all steps, over the share of time spent at each observation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows.pooled_counts import Coarse
from basecamp_dist.learners.windows.window_tree import START
from basecamp_dist.loop.sampler import Behaviour
from basecamp_dist.planning.oracles import average_oracle
from basecamp_dist.planning.spanner import MOST_WATCHED, barycentric_spanner
from workers.policies.window import WindowController

MOST_STEPS = 200  # that the oracle looks ahead
EVEN_SHARE = 0.3  # of the weight is spread evenly; the rest goes to members that reach little known places


@dataclass(frozen=True)
class Explorers:
    controller: WindowController
    weights: NDArray[np.float64]  # [members]
    cost: float  # of finding them, in compiled steps

    @staticmethod
    def of(model: Coarse, prior: float, length: float, rng: np.random.Generator) -> Explorers:
        """`length` is that of a typical episode."""
        mdp, tree, excess = model
        shape, single = tree.shape, tree.length == 1
        # For each observation: the real moves that are known from it, and whether one is known that leads to it.
        known = np.bincount(tree.last[single] % shape.observations, excess[single].sum(axis=(1, 2)), shape.observations)
        reached = excess[single].any(axis=(0, 1))
        if not reached.any():
            reached = np.bincount(tree.last[single] % shape.observations, minlength=shape.observations) > 0
        watched = _watched((prior + known) * reached, rng)
        group = np.full(shape.observations, -1)
        group[watched] = np.arange(len(watched))
        shows = np.where(tree.length > 0, group[tree.last % shape.observations], -1)

        steps = int(min(shape.horizon, MOST_STEPS, 4 * length + 4))
        oracle = average_oracle(mdp, steps, shows, len(watched))
        found = barycentric_spanner(oracle, len(watched), tolerance=1e-4, rounds=1)
        novelty = found.points @ (1 / (prior + known[watched])) + 1e-30
        return Explorers(
            WindowController.of(mdp.successor, found.actions[:, None], np.zeros(shape.horizon), START),
            EVEN_SHARE / len(novelty) + (1 - EVEN_SHARE) * novelty / novelty.sum(),
            steps * (len(mdp.rows.chance) + mdp.rows.reward.size) * (len(watched) + 16) / 4,
        )

    def behaviours(self, share: float) -> list[Behaviour]:
        """Half have frequent short bursts. The others get far before a long one."""
        rare = min(3 / min(len(self.controller.offsets), MOST_STEPS), 0.3)
        # An action tells which member is playing, and so where it has been: only uniform steps are unconfounded.
        half = Behaviour(self.controller, share / 2, self.weights, random_steps_only=True)
        return [replace(half, burst_rate=0.15, burst_length=2), replace(half, burst_rate=rare, burst_length=8)]


def _watched(seen: NDArray[Any], rng: np.random.Generator) -> NDArray[np.int64]:
    """The observations seen, or a sample of them that favours the rare. seen: [observations], counts."""
    watched = np.flatnonzero(seen)
    if len(watched) <= MOST_WATCHED:
        return watched
    chance = seen[watched].astype(float) ** -0.5
    return rng.choice(watched, MOST_WATCHED, replace=False, p=chance / chance.sum())
