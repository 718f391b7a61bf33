"""Where EM starts: first models, and larger versions of a fitted one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.policies.parts import Encoding
from workers.reducers.em.counts import Counts
from workers.reducers.em.emissions import jittered

FRESH = 3.0  # the most counts in a row of a new start: few, so that the data soon outweighs them
JITTER = 0.6  # the standard deviation of the logarithm of the noise that tells copies apart
APART = 0.2  # the same for the parts that they emit: see `jittered`


def _lightened(array: NDArray[Any], axis: int) -> NDArray[np.float32]:
    return (array * (FRESH / np.maximum(array.sum(axis=axis, keepdims=True), FRESH))).astype(np.float32)


def fresh(moves: int, bins: int, sights: NDArray[np.float64], rng: np.random.Generator, statistics: int = 0) -> Counts:
    """Random moves between states whose observations are in proportion to sights [observations, states]."""
    observations, states = sights.shape
    return Counts(
        np.ones(states, np.float32) / states,
        _lightened(FRESH * (1 + 100 * rng.random((moves, states, states), np.float32) ** 4), 2),
        np.tile((FRESH * sights / sights.sum(axis=0)).astype(np.float32), (moves, 1, 1)),
        np.zeros((moves, observations, bins, states), np.float32),
        np.zeros((moves, states)),
        np.zeros((moves, statistics, states), np.float32),
    )


def named(seen: NDArray[np.int64], most: int) -> NDArray[np.float64]:
    """Sights for one state that mostly shows each observation. seen: [observations], how often each occurred."""
    owners = np.sort(np.argsort(-seen, kind="stable")[: min(most, np.count_nonzero(seen))])
    return (np.arange(len(seen))[:, None] == owners) + 0.3 * (seen[:, None] > 0) / np.count_nonzero(seen)


def split(counts: Counts, most: int, rng: np.random.Generator, encoding: Encoding | None = None) -> Counts:
    """Two copies of each state, or of the busiest ones if that would make more than `most`.

    A move changes from one side of the copies to the other only seldom. So the side is a memory that lasts, and EM
    can tie something seen now to something seen many steps later.
    """
    leak = 10 ** rng.uniform(-2.5, -1)  # the chance of a change, which sets how long the memory lasts
    busiest = np.argsort(-counts.visits.sum(axis=0), kind="stable")[: max(most - counts.states, 0)]
    parents = np.sort(np.concatenate([np.arange(counts.states), busiest]))
    copies = np.bincount(parents)[parents].astype(np.float32)
    side = ((copies - 1) * np.where(np.diff(parents, prepend=-1) > 0, 1, -1)).astype(np.float32)

    def noise(*shape: int) -> NDArray[np.float32]:
        return np.exp(JITTER * rng.standard_normal(shape, np.float32))

    moves = counts.moves[:, parents][:, :, parents] * ((1 + (1 - 2 * leak) * np.outer(side, side)) / copies)
    moves *= noise(*moves.shape)
    kept = FRESH / np.maximum(moves.sum(axis=2), FRESH)
    sights, payoffs = counts.sights[..., parents], counts.payoffs[..., parents]
    moments = counts.moments[..., parents]
    if encoding:
        apart = APART * rng.standard_normal(counts.moments.shape[1:])[:, parents] * side
        moments = jittered(moments * (FRESH / np.maximum(moments[:, :1], FRESH)), encoding, apart)
    return Counts(
        _lightened(counts.start[parents] / copies, 0),
        moves * kept[:, :, None],
        _lightened(sights * noise(*sights.shape[1:]), 1),
        payoffs * noise(*payoffs.shape[2:]) * kept[:, None, None],
        counts.earned[:, parents] * kept,
        moments,
    )
