"""Initial models for Baum-Welch: random ones, and larger versions of a fitted model made by state splitting."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints, Singles
from workers.policies.parts import Encoding
from workers.reducers.em.counts import Counts
from workers.reducers.em.emissions import jittered

INITIAL_COUNTS = 3.0  # A row of an initial model has at most this many counts, so that the data soon outweighs them.
COUNT_NOISE = 0.6  # Log-normal noise with this sigma breaks the symmetry between the copies of a state.
EMISSION_NOISE = 0.2  # This is the scale of the noise on the parts that the copies emit: see `jittered`.


def _capped(array: NDArray[np.floating[Any]], axis: int) -> Singles:
    """Scale the counts down so that they sum to at most INITIAL_COUNTS along `axis`."""
    return (array * (INITIAL_COUNTS / np.maximum(array.sum(axis=axis, keepdims=True), INITIAL_COUNTS))).astype(
        np.float32
    )


def fresh(moves: int, bins: int, emission_weights: Floats, rng: np.random.Generator, statistics: int = 0) -> Counts:
    """Return a model with random transitions.

    Its emissions are proportional to `emission_weights` [observations, states].
    """
    observations, states = emission_weights.shape
    return Counts(
        np.ones(states, np.float32) / states,
        _capped(INITIAL_COUNTS * (1 + 100 * rng.random((moves, states, states), np.float32) ** 4), 2),
        np.tile((INITIAL_COUNTS * emission_weights / emission_weights.sum(axis=0)).astype(np.float32), (moves, 1, 1)),
        np.zeros((moves, observations, bins, states), np.float32),
        np.zeros((moves, states)),
        np.zeros((moves, statistics, states), np.float32),
    )


def named(seen: Ints, most: int) -> Floats:
    """Return emission weights [observations, states] with one state for each of the `most` commonest observations.

    Each state mostly emits its own observation. `seen` [observations] says how often each occurred.
    """
    commonest = np.sort(np.argsort(-seen, kind="stable")[: min(most, np.count_nonzero(seen))])
    return (np.arange(len(seen))[:, None] == commonest) + 0.3 * (seen[:, None] > 0) / np.count_nonzero(seen)


def split(counts: Counts, most: int, rng: np.random.Generator, encoding: Encoding | None = None) -> Counts:
    """Split each state into two perturbed copies, or only the most visited states if the total would exceed `most`.

    The copies form two sides, and a transition seldom crosses from one side to the other. The side is thus one bit of
    lasting memory, which EM can use to link an observation to another one many steps later.
    """
    crossing = 10 ** rng.uniform(-2.5, -1)  # The probability of crossing sets how long the memory lasts.
    most_visited = np.argsort(-counts.visits.sum(axis=0), kind="stable")[: max(most - counts.states, 0)]
    parents = np.sort(np.concatenate([np.arange(counts.states), most_visited]))
    copies = np.bincount(parents)[parents].astype(np.float32)
    side = ((copies - 1) * np.where(np.diff(parents, prepend=-1) > 0, 1, -1)).astype(np.float32)

    def noise(*shape: int) -> Singles:
        return np.exp(COUNT_NOISE * rng.standard_normal(shape, np.float32))

    transition_counts = counts.transition_counts[:, parents][:, :, parents] * (
        (1 + (1 - 2 * crossing) * np.outer(side, side)) / copies
    )
    transition_counts *= noise(*transition_counts.shape)
    scale = INITIAL_COUNTS / np.maximum(transition_counts.sum(axis=2), INITIAL_COUNTS)
    observation_counts, reward_counts = counts.observation_counts[..., parents], counts.reward_counts[..., parents]
    moments = counts.moments[..., parents]
    if encoding:
        emission_noise = EMISSION_NOISE * rng.standard_normal(counts.moments.shape[1:])[:, parents] * side
        moments = jittered(
            moments * (INITIAL_COUNTS / np.maximum(moments[:, :1], INITIAL_COUNTS)), encoding, emission_noise
        )
    return Counts(
        _capped(counts.start[parents] / copies, 0),
        transition_counts * scale[:, :, None],
        _capped(observation_counts * noise(*observation_counts.shape[1:]), 1),
        reward_counts * noise(*reward_counts.shape[2:]) * scale[:, None, None],
        counts.reward_sums[:, parents] * scale,
        moments,
    )
