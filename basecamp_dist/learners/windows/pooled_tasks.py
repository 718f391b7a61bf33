"""The pooled learner's expensive computations, as pure functions for the workers to run.

That learner estimates one MDP for all steps of an episode. Its states, or nodes, are windows of recent history, which
are kept in a tree. In these functions:

- `view` is one such tree, with its transition and reward counts.
- `prior` is the weight, in samples, with which a window's estimates are smoothed towards those of its suffix.
- `fixed_length` says that no episode has ended before the horizon.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from basecamp_dist.learners.windows.explorers import Explorers
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.window_tree import FIXED, START, WindowTree
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.learner import Metrics
from basecamp_dist.planning.induction import plan_pooled
from basecamp_dist.planning.mdp import Mdp
from workers.policies.window import WindowController


class Planned(NamedTuple):
    candidate: Candidate
    edges: int  # The number of transitions with nonzero probability in the MDP that was solved.
    explorers: Explorers | None = None


class Regrown(NamedTuple):
    view: PooledCounts  # The same counts, on the grown tree.
    coverage: Metrics  # How well the data covered the tree before it grew: see `_coverage`.


def plan(view: PooledCounts, prior: float, fixed_length: bool) -> Planned:
    """Return the optimal policy of the empirical MDP."""
    return _planned(view.mdp(prior, fixed_length), view.tree)


def span(view: PooledCounts, prior: float, fixed_length: bool, length: float, seed: int | None) -> Planned:
    """Return the optimal policy of the coarse MDP, which has only short windows and has observation noise removed.

    Given a seed, also compute exploration policies on it (a barycentric spanner), for episodes of about `length` steps.
    """
    coarse = view.coarse_mdp(prior, fixed_length)
    explorers = None if seed is None else Explorers.of(coarse, prior, length, np.random.default_rng(seed))
    return _planned(coarse.mdp, coarse.tree)._replace(explorers=explorers)


def _planned(mdp: Mdp, tree: WindowTree) -> Planned:
    found = plan_pooled(mdp, tree.shape)
    tree, actions = tree.trimmed(found.actions)
    controller = WindowController.of(tree.successor, actions[None], found.rows, START)
    return Planned(Candidate(controller, found.value, int(tree.length.max())), len(mdp.rows.chance))


def regrow(view: PooledCounts, split_count: float, longest: int, max_nodes: int, min_count: int) -> Regrown:
    """Lengthen the frequent windows: see `WindowTree.regrown`."""
    grown = view.regrown(split_count, longest, max_nodes)
    _ = grown.tree.successor  # Computed here and cached, so that the driver does not have to.
    return Regrown(grown, _coverage(view, min_count))


def _coverage(view: PooledCounts, min_count: int) -> Metrics:
    """Return two statistics for each window length.

    "windows" is the number of windows. "thin" is the share of the counted steps whose pair of a window and an action
    has fewer than `min_count` samples.
    """
    length, observations = view.tree.length, view.tree.shape.observations
    sizes = (view.visits.reshape(2, len(length), -1, observations) @ np.ones(observations, np.float32)).sum(axis=0)
    thin = np.bincount(length, (sizes * (sizes < min_count)).sum(axis=1))
    return {
        "axis": "window length",
        "windows": np.bincount(length[FIXED - 1 :]).tolist(),
        "thin": (thin / np.maximum(np.bincount(length, sizes.sum(axis=1)), 1)).round(5).tolist(),
    }
