"""Estimates for windows with few samples: each leans on the same window without its oldest step."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.compiled import inline, kernel

DOUBT = 1.41  # chi-squared is taken for noise up to this many of its standard deviations above its mean
UNSEEN = 1e-3  # an inherited chance below this is dropped if the row never showed it, which keeps rows sparse
NARROW, FLUKE = 0.05, 3e-3  # see `_own_ground`


class Counts(NamedTuple):
    visits: NDArray[np.float32]  # [nodes, actions, observations]
    rewards: NDArray[np.float64]  # [nodes, actions, 2]: the sum of rewards and of their squares


class Estimate(NamedTuple):
    chance: NDArray[np.float32]  # [nodes, actions, observations]
    reward: NDArray[np.float64]  # [nodes, actions]
    variance: NDArray[np.float64]  # [nodes, actions], of the reward


@kernel
def _fold(table: Any, shorter: Any) -> None:
    for z in range(len(table) - 1, 0, -1):
        into, row = table[shorter[z]], table[z]
        for i in range(len(row)):
            into[i] += row[i]


def folded(table: NDArray[Any], shorter: NDArray[np.int64]) -> NDArray[Any]:
    """Add each window's row to those of all its suffixes. table: [nodes, ...]; `shorter[z] < z` but for node 0."""
    total = table.copy()
    _fold(total.reshape(len(total), -1), shorter)
    return total


@inline
def _own_ground(visits: Any, chance: Any, z: int, a: int, n: float) -> float:
    """The trust due to a sample that keeps repeating outcomes which are, together, unlikely in the estimate.

    Among hundreds of rare outcomes, chi-squared needs many samples to notice that. Good and Turing give the rest.
    """
    covered, distinct, lone = 0.0, 0, 0
    for o in range(visits.shape[2]):
        if visits[z, a, o] > 0:
            covered, distinct, lone = covered + chance[z, a, o], distinct + 1, lone + (visits[z, a, o] < 1.5)
    return (
        1 - (lone + 0.5) / (n + 1) if covered < NARROW and n > distinct and covered ** (n - distinct) < FLUKE else 0.0
    )


@inline
def _noise(freedom: float) -> float:
    """The largest chi-squared that is put down to chance. With k degrees of freedom, its variance is 2k."""
    return freedom + DOUBT * np.sqrt(2 * freedom)


@inline
def _lean(counts: Any, estimate: Any, z: int, a: int, prior: float) -> None:
    """Move a row of the estimate toward its sample, as far as the evidence of a difference goes."""
    visits, chance = counts.visits, estimate.chance
    n = 0.0
    for o in range(visits.shape[2]):
        n += visits[z, a, o]
    if n <= 0:
        return
    misfit, freedom = 0.0, -1.0  # Pearson's chi-squared, and its degrees of freedom
    for o in range(visits.shape[2]):
        expected = n * chance[z, a, o]
        misfit += (visits[z, a, o] - expected) ** 2 / (expected + 0.1)
        freedom += min(1.0, 10 * expected + visits[z, a, o])
    mean = counts.rewards[z, a, 0] / n
    variance = max(counts.rewards[z, a, 1] / n - mean**2, 0.0)
    gap = mean - estimate.reward[z, a]
    trust = trust_chance = trust_reward = n / (n + prior)
    if prior > 0:
        freedom = max(freedom, 0.0)
        trust_chance *= max(0.0, 1 - _noise(freedom) / (misfit + 1e-9))
        trust_chance = max(trust_chance, _own_ground(visits, chance, z, a, n))
        trust_reward *= max(0.0, 1 - _noise(1.0) * estimate.variance[z, a] / (n * gap**2 + 1e-300))
    for o in range(visits.shape[2]):
        moved = chance[z, a, o] + trust_chance * (visits[z, a, o] / n - chance[z, a, o])
        dropped = trust_chance > 0 and visits[z, a, o] == 0 and moved < UNSEEN
        chance[z, a, o] = 0 if dropped else moved
    estimate.reward[z, a] += trust_reward * gap
    estimate.variance[z, a] += trust * (variance - estimate.variance[z, a])


def back_off(counts: Counts, shorter: Any, prior: float, unknown: Any) -> Estimate:
    """Estimate each window from its suffix's estimate and its own folded counts.

    `prior` is the suffix's weight, in samples. unknown: [observations], the row of an action never tried.
    """
    estimate = Estimate(np.empty_like(counts.visits), *np.zeros((2, *counts.visits.shape[:2])))
    _back_off(estimate, counts, shorter, prior, unknown)
    return estimate


@kernel
def _back_off(estimate: Estimate, counts: Counts, shorter: Any, prior: float, unknown: Any) -> None:
    nodes, actions, observations = counts.visits.shape
    for z in range(nodes):
        up = shorter[z]
        for a in range(actions):
            for o in range(observations):
                estimate.chance[z, a, o] = estimate.chance[up, a, o] if z else unknown[o]
            estimate.reward[z, a], estimate.variance[z, a] = estimate.reward[up, a], estimate.variance[up, a]
            _lean(counts, estimate, z, a, prior if z else 0.0)


@kernel
def sharpen(estimate: Estimate, counts: Counts, prior: float) -> None:
    """Move each row, in place, toward further counts that hold for that window alone."""
    for z in range(len(counts.visits)):
        for a in range(counts.visits.shape[1]):
            _lean(counts, estimate, z, a, prior)


def unknown_row(observations: int, end: int) -> NDArray[np.float64]:
    """What to expect of an action never tried: the episode's end if there is such a thing, else anything."""
    return np.full(observations, 1 / observations) if end < 0 else np.eye(1, observations, end)[0]
