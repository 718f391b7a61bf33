"""Belief selection for point-based value iteration (PBVI; Pineau, Gordon and Thrun, 2003).

Beliefs are collected by simulating a policy in the model, and then expanded breadth first under all actions. Each step
is the Bayes filter b'(s') ∝ O(o | a, s') * sum over s of b(s) T(s' | s, a). Near duplicates are removed by rounding the
square roots of the probabilities to a grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from basecamp_dist.planning.model import Model
from workers.arrays import Ints, Singles

Beliefs = Singles  # [count, states]

COARSE_GRID = 4  # Beliefs that differ on a grid with this many intervals differ clearly, and are chosen first.
FINE_GRID = 20  # Beliefs that differ only on this finer grid fill whatever room is left.
MAX_EXPANSION_DEPTH = 40  # The expansion goes at most this many steps beyond the visited beliefs.


def visit(model: Model, policy: Callable[[Beliefs], Ints], steps: int, rng: np.random.Generator) -> Beliefs:
    """Simulate ε-greedy episodes of `policy` in the model, and return a shuffled sample of their beliefs.

    Each episode has its own ε. The belief at step t is kept with probability discount**t, or 0.1 if that is higher.
    """
    shape = model.shape
    steps = min(steps, max(16, math.ceil(2.5 / max(1 - shape.discount, 1e-9))))
    episodes = min(128, 8000 // steps)
    probabilities, initial = model.first_beliefs()
    beliefs, visited = initial[rng.choice(len(initial), episodes, p=probabilities)], []
    epsilon = rng.random(episodes) ** 4
    for step in range(steps):
        visited.append(beliefs[rng.random(episodes) < max(shape.discount**step, 0.1)])
        random_actions = rng.integers(shape.actions, size=episodes)
        beliefs = _next_beliefs(
            model, beliefs, np.where(rng.random(episodes) < epsilon, random_actions, policy(beliefs)), rng
        )
        ended = ~beliefs.any(axis=1)
        beliefs[ended] = initial[rng.choice(len(initial), ended.sum(), p=probabilities)]
    return rng.permutation(np.concatenate(visited))


def spread(model: Model, visited: Beliefs, points: int, rng: np.random.Generator) -> Beliefs:
    """Choose at most `points` beliefs: first those that differ clearly, then closer ones while there is room."""
    candidates = np.concatenate([model.first_beliefs()[1][: 1 + points // 2], visited])
    kept = _distinct(candidates, COARSE_GRID, rng)[:points]
    kept = _expanded(model, kept, (points + len(kept)) // 2, rng)
    return _distinct(np.concatenate([kept, candidates]), FINE_GRID, rng)[:points]


def _expanded(model: Model, beliefs: Beliefs, limit: int, rng: np.random.Generator) -> Beliefs:
    """Add the beliefs' successors, breadth first, until there are `limit` beliefs.

    Simulation alone would miss many of them, because random actions seldom make a long detour for information.
    """
    frontier = beliefs
    for _ in range(min(MAX_EXPANSION_DEPTH, model.shape.horizon)):
        if len(beliefs) >= limit or not len(frontier):
            break
        # Each belief gets this many sampled successors, so that every action is tried with several observations.
        tries = max(2 * model.shape.actions, 512 // len(frontier))
        actions = np.arange(len(frontier) * tries) % model.shape.actions
        successors = _next_beliefs(model, np.repeat(frontier, tries, axis=0), actions, rng)
        expanded = _distinct(
            np.concatenate([beliefs, rng.permutation(successors[successors.any(axis=1)])]), COARSE_GRID, rng
        )[:limit]
        beliefs, frontier = expanded, expanded[len(beliefs) :]
    return beliefs


def _next_beliefs(model: Model, beliefs: Beliefs, actions: Ints, rng: np.random.Generator) -> Beliefs:
    """Update each belief by its action and a sampled observation. It becomes all zeros if the episode ends."""
    emission, updated = model.continuing_emission(), np.empty_like(beliefs)
    for action in np.unique(actions):
        rows = np.flatnonzero(actions == action)
        predicted = beliefs[rows] @ model.transition[action]
        cumulative = (predicted @ model.emission[action].T).cumsum(axis=1)
        observations = (cumulative[:, :-1] < rng.random((len(rows), 1)) * cumulative[:, -1:]).sum(axis=1)
        updated[rows] = predicted * emission[action, observations]
    return updated / np.maximum(updated.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)


def _distinct(beliefs: Beliefs, grid: int, rng: np.random.Generator) -> Beliefs:
    """Keep the first of the beliefs that round to the same point on a grid with `grid` intervals."""
    hashes = np.rint(np.sqrt(beliefs) * grid) @ rng.integers(2**36, size=beliefs.shape[1]).astype(np.float64)
    return beliefs[np.sort(np.unique(hashes, return_index=True)[1])]
