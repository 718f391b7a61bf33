"""One step of Monte Carlo policy iteration for a window policy.

A window forgets, so a plan on the empirical MDP can rely on a short cut that does not exist. Returns cannot mislead in
that way. The policy is played ε-greedily, which estimates Q(z, a) - V(z) for each window z, and it switches to each
action whose advantage is significant.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from basecamp_dist.learners.windows.backoff import folded
from basecamp_dist.learners.windows.pooled_defaults import DEFAULTS
from basecamp_dist.learners.windows.window_tree import FIXED, START, WindowTree
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.sampler import Behaviour, Sampler
from workers.arrays import Floats
from workers.policies.window import WindowController
from workers.reducers.returns import ReturnCounter


def improve(sampler: Sampler, policy: WindowController, tree: WindowTree, episodes: int, number: int) -> Candidate:
    """Play the policy with some uniform actions, and adopt each that clearly does better."""
    behaviour = Behaviour(policy, burst_rate=DEFAULTS.improvement_epsilon)
    items = sampler.items([behaviour], episodes, "improve", number)
    sums = sampler.reduce(items, ReturnCounter(tree.shape, tree.successor, START)).result()
    return sampler.call(partial(improved, policy, tree, sums)).result()


def improved(policy: WindowController, tree: WindowTree, sums: Floats) -> Candidate:
    """Return the improved policy. `sums` are those of `ReturnCounter`, whose last column is the policy's own."""
    count, total, squares = np.moveaxis(folded(sums, tree.shorter), 2, 0)
    mean = total / np.maximum(count, 1)
    variance = (squares.sum(axis=1) - (total * mean).sum(axis=1)) / np.maximum(count.sum(axis=1), 1)
    stderr = np.sqrt(np.maximum(variance, 0)[:, None] * (1 / (count[:, :-1] + 1e-9) + 1 / (count[:, -1:] + 1e-9)))
    advantage = mean[:, :-1] - mean[:, -1:]
    enough = count[:, :-1] > DEFAULTS.improvement_few_samples
    z_score = np.where(enough, advantage / (stderr + 1e-9 * np.abs(mean).max() + 1e-300), 0)
    # The new action for each window, or -1 to keep the policy's. A window without evidence of its own switches as its
    # suffix does, unless its own samples put that action a standard error behind.
    switch = np.where(z_score.max(axis=1) > DEFAULTS.improvement_significance, z_score.argmax(axis=1), -1)
    policy_node = np.arange(len(tree))  # The node that the policy is in after each window.
    for length in range(tree.length.max() + 1):
        nodes = np.flatnonzero(tree.length == length) if length else np.arange(1, FIXED)
        # Two passes, since a window that begins at the episode's start has a suffix of the same length.
        for group in (nodes[tree.length[tree.shorter[nodes]] < length], nodes):
            inherited = switch[tree.shorter[group]]
            switch[group] = np.where((switch[group] < 0) & (z_score[group, inherited] > -1), inherited, switch[group])
        if length:
            policy_node[nodes] = policy.successor[policy_node[tree.prefix[nodes]], tree.last[nodes]]
    offsets, rows = np.unique(policy.offsets, return_inverse=True)
    tree, actions = tree.trimmed(np.where(switch < 0, policy.actions[offsets[:, None] + policy_node], switch))
    controller = WindowController.of(tree.successor, actions[None], rows, START)
    return Candidate(controller, None, int(tree.length.max()))
