"""Back-off smoothing: a window with few samples is estimated mostly from its suffix, which lacks its oldest step.

    estimate = suffix's estimate + trust * (sample frequency - suffix's estimate)
    trust = n / (n + prior) * max(0, 1 - noise / chi_squared)

Here n is the number of samples, and `noise` is the largest chi-squared statistic that luck explains. So, as in
James-Stein shrinkage, a row differs from its suffix's only as far as its samples show a difference.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints, Singles
from workers.compiled import inline, kernel

Real = TypeVar("Real", np.float32, np.float64)

DOUBT = 1.41  # A chi-squared statistic counts as noise up to this many standard deviations above its mean.
MIN_INHERITED = 1e-3  # An inherited probability below this is dropped if the row never showed it, to keep rows sparse.
RARE_MASS = 0.05  # A sample's outcomes are rare if the estimate gives them less than this probability together.
REPEAT_P_VALUE = 3e-3  # Their repeats are significant if they are less likely than this under the estimate.


class Counts(NamedTuple):
    visits: Singles  # [nodes, actions, observations]
    rewards: Floats  # [nodes, actions, 2]. The sum of rewards, and of their squares.


class Estimate(NamedTuple):
    probability: Singles  # [nodes, actions, observations]
    reward: Floats  # [nodes, actions]
    variance: Floats  # [nodes, actions]. The variance of the reward.


@kernel
def _fold(table: Singles | Floats, shorter: Ints) -> None:
    for z in range(len(table) - 1, 0, -1):
        into, row = table[shorter[z]], table[z]
        for i in range(len(row)):
            into[i] += row[i]


def folded(table: NDArray[Real], shorter: Ints) -> NDArray[Real]:
    """Return the table [nodes, ...] with each window's row added to those of all its suffixes.

    `shorter[z]` is the suffix of node z, and comes before it unless z is 0.
    """
    total = table.copy()
    _fold(total.reshape(len(total), -1), shorter)
    return total


@inline
def _good_turing_trust(visits: Singles, probability: Singles, z: int, a: int, n: float) -> float:
    """Return the trust in a sample that keeps repeating outcomes which the estimate thinks rare, or else 0.

    Among hundreds of rare outcomes, a chi-squared test needs many samples to notice that. The trust is the Good-Turing
    estimate of the probability that the sample covers.
    """
    covered, distinct, singletons = 0.0, 0, 0
    for o in range(visits.shape[2]):
        if visits[z, a, o] > 0:
            covered, distinct, singletons = (
                covered + probability[z, a, o],
                distinct + 1,
                singletons + (visits[z, a, o] < 1.5),
            )
    return (
        1 - (singletons + 0.5) / (n + 1)
        if covered < RARE_MASS and n > distinct and covered ** (n - distinct) < REPEAT_P_VALUE
        else 0.0
    )


@inline
def _noise(freedom: float) -> float:
    """Return the largest chi-squared that luck explains. With k degrees of freedom, its variance is 2k."""
    return freedom + DOUBT * np.sqrt(2 * freedom)


@inline
def _shrink_row(counts: Counts, estimate: Estimate, z: int, a: int, prior: float) -> None:
    """Move a row of the estimate toward its sample, as far as the evidence of a difference goes."""
    visits, probability = counts.visits, estimate.probability
    n = 0.0
    for o in range(visits.shape[2]):
        n += visits[z, a, o]
    if n <= 0:
        return
    chi_squared, freedom = 0.0, -1.0  # Pearson's statistic, and its degrees of freedom.
    for o in range(visits.shape[2]):
        expected = n * probability[z, a, o]
        chi_squared += (visits[z, a, o] - expected) ** 2 / (expected + 0.1)
        freedom += min(1.0, 10 * expected + visits[z, a, o])
    mean = counts.rewards[z, a, 0] / n
    variance = max(counts.rewards[z, a, 1] / n - mean**2, 0.0)
    gap = mean - estimate.reward[z, a]
    trust = trust_observations = trust_reward = n / (n + prior)
    if prior > 0:
        freedom = max(freedom, 0.0)
        trust_observations *= max(0.0, 1 - _noise(freedom) / (chi_squared + 1e-9))
        trust_observations = max(trust_observations, _good_turing_trust(visits, probability, z, a, n))
        trust_reward *= max(0.0, 1 - _noise(1.0) * estimate.variance[z, a] / (n * gap**2 + 1e-300))
    for o in range(visits.shape[2]):
        moved = probability[z, a, o] + trust_observations * (visits[z, a, o] / n - probability[z, a, o])
        dropped = trust_observations > 0 and visits[z, a, o] == 0 and moved < MIN_INHERITED
        probability[z, a, o] = 0 if dropped else moved
    estimate.reward[z, a] += trust_reward * gap
    estimate.variance[z, a] += trust * (variance - estimate.variance[z, a])


def back_off(counts: Counts, shorter: Ints, prior: float, unknown: Floats) -> Estimate:
    """Estimate each window from its suffix's estimate and its own folded counts.

    `prior` is the suffix's weight, in samples. `unknown` [observations] is the row of an action that was never tried.
    """
    estimate = Estimate(np.empty_like(counts.visits), *np.zeros((2, *counts.visits.shape[:2])))
    _back_off(estimate, counts, shorter, prior, unknown)
    return estimate


@kernel
def _back_off(estimate: Estimate, counts: Counts, shorter: Ints, prior: float, unknown: Floats) -> None:
    nodes, actions, observations = counts.visits.shape
    for z in range(nodes):
        suffix = shorter[z]
        for a in range(actions):
            for o in range(observations):
                estimate.probability[z, a, o] = estimate.probability[suffix, a, o] if z else unknown[o]
            estimate.reward[z, a], estimate.variance[z, a] = estimate.reward[suffix, a], estimate.variance[suffix, a]
            _shrink_row(counts, estimate, z, a, prior if z else 0.0)


@kernel
def sharpen(estimate: Estimate, counts: Counts, prior: float) -> None:
    """Move each row, in place, toward further counts that hold for that window alone."""
    for z in range(len(counts.visits)):
        for a in range(counts.visits.shape[1]):
            _shrink_row(counts, estimate, z, a, prior)


def unknown_row(observations: int, end: int) -> Floats:
    """Return the prediction for an untried action: termination if episodes can terminate, and otherwise uniform."""
    return np.full(observations, 1 / observations) if end < 0 else np.eye(1, observations, end)[0]
