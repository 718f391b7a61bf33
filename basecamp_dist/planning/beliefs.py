"""The beliefs to plan on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.planning.model import Model

Beliefs = NDArray[np.float32]  # [count, states]

COARSE, FINE = 4, 20  # grains: the steps into which the root of a state's chance is rounded
FURTHEST = 40  # steps of the search beyond the beliefs that were visited


def visit(model: Model, policy: Callable[[Beliefs], NDArray[Any]], steps: int, rng: np.random.Generator) -> Beliefs:
    """Beliefs that the model itself leads to, under the policy and with some random actions."""
    shape = model.shape
    steps = min(steps, max(16, math.ceil(2.5 / max(1 - shape.discount, 1e-9))))
    episodes = min(128, 8000 // steps)
    chances, firsts = model.first_beliefs()
    beliefs, found = firsts[rng.choice(len(firsts), episodes, p=chances)], []
    noise = rng.random(episodes) ** 4
    for step in range(steps):
        found.append(beliefs[rng.random(episodes) < max(shape.discount**step, 0.1)])
        drawn = rng.integers(shape.actions, size=episodes)
        beliefs = _stepped(model, beliefs, np.where(rng.random(episodes) < noise, drawn, policy(beliefs)), rng)
        ended = ~beliefs.any(axis=1)
        beliefs[ended] = firsts[rng.choice(len(firsts), ended.sum(), p=chances)]
    return rng.permutation(np.concatenate(found))


def spread(model: Model, visited: Beliefs, points: int, rng: np.random.Generator) -> Beliefs:
    """At most `points` beliefs: first those that differ clearly, and finer shades as far as there is room."""
    offered = np.concatenate([model.first_beliefs()[1][: 1 + points // 2], visited])
    kept = _distinct(offered, COARSE, rng)[:points]
    kept = _widened(model, kept, (points + len(kept)) // 2, rng)
    return _distinct(np.concatenate([kept, offered]), FINE, rng)[:points]


def _widened(model: Model, beliefs: Beliefs, most: int, rng: np.random.Generator) -> Beliefs:
    """With what lies beyond them, breadth first: a detour for information is seldom taken by chance."""
    newest = beliefs
    for _ in range(min(FURTHEST, model.shape.horizon)):
        if len(beliefs) >= most or not len(newest):
            break
        tries = max(2 * model.shape.actions, 512 // len(newest))  # of each belief, to meet several observations
        actions = np.arange(len(newest) * tries) % model.shape.actions
        ahead = _stepped(model, np.repeat(newest, tries, axis=0), actions, rng)
        wider = _distinct(np.concatenate([beliefs, rng.permutation(ahead[ahead.any(axis=1)])]), COARSE, rng)[:most]
        beliefs, newest = wider, wider[len(beliefs) :]
    return beliefs


def _stepped(model: Model, beliefs: Beliefs, actions: NDArray[Any], rng: np.random.Generator) -> Beliefs:
    """Each belief after its action and a drawn observation, or zeros if that ends the episode."""
    going, stepped = model.going_on(), np.empty_like(beliefs)
    for action in np.unique(actions):
        rows = np.flatnonzero(actions == action)
        ahead = beliefs[rows] @ model.transition[action]
        edges = (ahead @ model.emission[action].T).cumsum(axis=1)
        seen = (edges[:, :-1] < rng.random((len(rows), 1)) * edges[:, -1:]).sum(axis=1)
        stepped[rows] = ahead * going[action, seen]
    return stepped / np.maximum(stepped.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)


def _distinct(beliefs: Beliefs, grain: int, rng: np.random.Generator) -> Beliefs:
    """Without near repeats, in their order."""
    hashes = np.rint(np.sqrt(beliefs) * grain) @ rng.integers(2**36, size=beliefs.shape[1]).astype(np.float64)
    return beliefs[np.sort(np.unique(hashes, return_index=True)[1])]
