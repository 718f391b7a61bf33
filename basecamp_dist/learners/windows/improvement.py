"""Policy improvement from measured returns.

A window forgets, so a plan on the empirical MDP can rest on a short cut that is not there. Returns cannot mislead so:
they show what a single other action brings, with the policy playing on after it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows.backoff import folded
from basecamp_dist.learners.windows.window_tree import FIXED, START, WindowTree
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.sampler import Behaviour, Sampler
from workers.policies.window import WindowController
from workers.reducers.returns import ReturnCounter

CONVINCING = 3.0  # standard errors, of an action's advantage


def improve(sampler: Sampler, policy: WindowController, tree: WindowTree, episodes: int, number: int) -> Candidate:
    """Play the policy with some uniform actions, and adopt each that clearly does better."""
    items = sampler.items([Behaviour(policy, burst_rate=0.15)], episodes, "improve", number)
    sums = sampler.reduce(items, ReturnCounter(tree.shape, tree.successor, START)).result()
    return sampler.call(partial(improved, policy, tree, sums)).result()


def improved(policy: WindowController, tree: WindowTree, sums: NDArray[np.float64]) -> Candidate:
    """`sums` are those of `ReturnCounter`, on this tree."""
    count, total, squares = np.moveaxis(folded(sums, tree.shorter), 2, 0)
    mean = total / np.maximum(count, 1)
    variance = (squares.sum(axis=1) - (total * mean).sum(axis=1)) / np.maximum(count.sum(axis=1), 1)
    error = np.sqrt(np.maximum(variance, 0)[:, None] * (1 / (count[:, :-1] + 1e-9) + 1 / (count[:, -1:] + 1e-9)))
    advantage = mean[:, :-1] - mean[:, -1:]
    score = np.where(count[:, :-1] > 5, advantage / (error + 1e-9 * np.abs(mean).max() + 1e-300), 0)
    # A window without evidence of its own follows its suffix, unless it speaks against that.
    switch = np.where(score.max(axis=1) > CONVINCING, score.argmax(axis=1), -1)
    theirs = np.arange(len(tree))  # the policy's node after each window
    for length in range(tree.length.max() + 1):
        nodes = np.flatnonzero(tree.length == length) if length else np.arange(1, FIXED)
        for part in (nodes[tree.length[tree.shorter[nodes]] < length], nodes):  # a suffix can have the same length
            inherited = switch[tree.shorter[part]]
            switch[part] = np.where((switch[part] < 0) & (score[part, inherited] > -1), inherited, switch[part])
        if length:
            theirs[nodes] = policy.successor[theirs[tree.prefix[nodes]], tree.last[nodes]]
    offsets, rows = np.unique(policy.offsets, return_inverse=True)
    tree, actions = tree.trimmed(np.where(switch < 0, policy.actions[offsets[:, None] + theirs], switch))
    controller = WindowController.of(tree.successor, actions[None], rows, START)
    return Candidate(controller, None, int(tree.length.max()))
