"""The pooled learner's heavy work, as pure functions for the workers to run."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from basecamp_dist.learners.windows.explorers import Explorers
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.window_tree import FIXED, START, WindowTree
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.planning.induction import plan_pooled
from basecamp_dist.planning.mdp import Mdp
from workers.policies.window import WindowController


class Planned(NamedTuple):
    candidate: Candidate
    edges: int  # of its model
    explorers: Explorers | None = None


def plan(view: PooledCounts, prior: float, fixed_length: bool) -> Planned:
    return _planned(view.mdp(prior, fixed_length), view.tree)


def span(view: PooledCounts, prior: float, fixed_length: bool, length: float, seed: int | None) -> Planned:
    """The coarse model's plan, which cannot take noise for a short cut; and given a seed, its spanner."""
    coarse = view.coarse_mdp(prior, fixed_length)
    explorers = None if seed is None else Explorers.of(coarse, prior, length, np.random.default_rng(seed))
    return _planned(coarse.mdp, coarse.tree)._replace(explorers=explorers)


def _planned(mdp: Mdp, tree: WindowTree) -> Planned:
    found = plan_pooled(mdp, tree.shape)
    tree, actions = tree.trimmed(found.actions)
    controller = WindowController.of(tree.successor, actions[None], found.rows, START)
    return Planned(Candidate(controller, found.value, int(tree.length.max())), len(mdp.rows.chance))


def regrow(view: PooledCounts, split: float, longest: int, most: int, min_count: int) -> tuple[PooledCounts, Any]:
    """The counts on the next tree, and this one's coverage."""
    grown = view.regrown(split, longest, most)
    _ = grown.tree.successor  # cached, so that it travels with the tree
    return grown, _coverage(view, min_count)


def _coverage(view: PooledCounts, min_count: int) -> dict[str, Any]:
    """By window length: the nodes, and the share of steps counted in rows below `min_count`."""
    length, observations = view.tree.length, view.tree.shape.observations
    sizes = (view.visits.reshape(2, len(length), -1, observations) @ np.ones(observations, np.float32)).sum(axis=0)
    thin = np.bincount(length, (sizes * (sizes < min_count)).sum(axis=1))
    return {
        "axis": "window length",
        "windows": np.bincount(length[FIXED - 1 :]).tolist(),
        "thin": (thin / np.maximum(np.bincount(length, sizes.sum(axis=1)), 1)).round(5).tolist(),
    }
