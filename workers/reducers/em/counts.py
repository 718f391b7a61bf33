"""Baum-Welch with stepwise (online) EM updates, for an action-conditioned hidden Markov model.

A model is held as the expected counts that it was estimated from, and the M-step normalises them. After the E-step on
each batch of episodes, every row of counts is updated by

    counts = retention * counts + the batch's expected counts
    retention = max(inertia, REMEMBERED_VISITS / (REMEMBERED_VISITS + the row's visits in the batch))

See Rabiner (1989) for Baum-Welch, and Liang and Klein (2009), "Online EM for Unsupervised Models", for stepwise EM.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints, Singles
from workers.compiled import vector_kernel
from workers.policies.filtering import filter_of
from workers.reducers.em.emissions import POOLING_RANGE, Emissions
from workers.reducers.em.episodes import Episodes
from workers.reducers.em.step import Parameters, Sums, expect
from workers.simd import zeros

PSEUDOCOUNT = 0.01  # This is added to each row, so that EM can bring back what it has ruled out.
# This is added to observation and reward probabilities, so that no step's product underflows.
MIN_PROBABILITY = np.float32(1e-9)
MAX_EXTRAPOLATION = np.float32(0.35)  # Momentum extrapolates a relative change in a probability of at most this.
REMEMBERED_VISITS = 10.0  # A rarely visited row keeps about this many of its latest visits.


@dataclass(frozen=True)
class Counts:
    """The expected counts of a hidden Markov model.

    In state s, move a leads to state s', which emits observation o. The reward's bin then depends on (s, a, o). The
    moves are the actions, followed by the reset if that gives an observation.
    """

    start: Singles  # [states]
    transition_counts: Singles  # [moves, states, next states]
    observation_counts: Singles  # [moves, observations, next states]
    reward_counts: Singles  # [moves, observations, bins, states]
    reward_sums: Floats  # [moves, states]: the summed rewards
    # [moves, statistics, next states]: the summed statistics of `Encoding`. It is empty unless the model emits parts.
    moments: Singles

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def visits(self) -> Singles:
        """The expected number of times that each move was made in each state, [moves, states]."""
        return self.transition_counts.sum(axis=2)

    @property
    def length(self) -> float:
        """The mean number of fitted steps in an episode."""
        return float(self.transition_counts.sum() / self.start.sum())

    def __add__(self, other: Counts) -> Counts:
        return Counts(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def updated(self, new: Counts) -> Counts:
        """Return the new counts, plus a share of the old ones that is larger in rows with little new data."""
        leaving, arriving = _retention(new.visits, 0), _retention(new.observation_counts.sum(axis=1), 0)
        return new + Counts(
            self.start * _retention(new.start.sum(), 0),
            self.transition_counts * leaving[:, :, None],
            self.observation_counts * arriving[:, None],
            self.reward_counts * leaving[:, None, None],
            self.reward_sums * leaving,
            self.moments * arriving[:, None],
        )

    def initial(self) -> Singles:
        """The initial state distribution, [states]."""
        return _normalised(self.start + PSEUDOCOUNT / self.states, 0)

    def transition(self) -> Singles:
        """The transition probabilities, [moves, states, next states]."""
        return _normalised(self.transition_counts + PSEUDOCOUNT / self.states, 2)

    def emission(self) -> Singles:
        """The observation probabilities, [moves, observations, next states]."""
        pooled = _normalised(self.observation_counts.sum(axis=0) + 1e-5, 0)
        arrivals = self.observation_counts.sum(axis=1, keepdims=True)
        # Most sensors ignore the action, so each move's distribution is shrunk toward the one pooled over all moves.
        # The shrinkage is strong if sampling noise explains the differences between moves (empirical Bayes).
        expected = arrivals * pooled
        counted = expected > 1
        excess_variance = (
            ((self.observation_counts - expected) ** 2 / (expected + 1e-9) - (1 - pooled)) * counted
        ).sum()
        prior_strength = np.clip((counted * arrivals * (1 - pooled)).sum() / max(excess_variance, 1e-9), *POOLING_RANGE)
        return _normalised(self.observation_counts + np.float32(prior_strength) * pooled, 1) + MIN_PROBABILITY

    def weights(self, data: Episodes) -> Singles | None:
        """Return `Emissions.weights`, or None if the data holds no parts."""
        return Emissions.of(self.moments, data.readings.encoding).weights() if data.readings else None

    def payoff(self) -> Singles:
        """The probabilities of the reward bins, [moves, observations, bins, states]."""
        pooled = _normalised(self.reward_counts.sum(axis=3, keepdims=True) + 1e-3, 2)
        return _normalised(self.reward_counts + (10 * PSEUDOCOUNT * pooled + 1e-5), 2) + MIN_PROBABILITY


def _normalised(array: NDArray[np.floating[Any]], axis: int) -> Singles:
    return (array * (1 / array.sum(axis=axis, keepdims=True))).astype(np.float32, copy=False)


class Estimator:
    """Runs stepwise EM from the given counts, reusing its large arrays from one update to the next."""

    def __init__(self, counts: Counts) -> None:
        self.counts = Counts(*(np.array(array, order="C") for array in vars(counts).values()))
        self._transition, self._flow = zeros(*counts.transition_counts.shape), zeros(*counts.transition_counts.shape)
        self.spent = 0.0  # The cost so far, in table steps (the time of one step of the tabular kernel).
        self._maximise(self._zero_sums(), 1.0)

    def likelihoods(self, data: Episodes, chosen: Ints) -> Floats:
        """Return the log-likelihood of each chosen episode."""
        return self._expect(data, chosen, self._zero_sums(), False)

    def expected(self, data: Episodes, chosen: Ints) -> Counts:
        """Run the E-step alone, and return the expected counts of the chosen episodes."""
        sums = self._zero_sums()
        self._expect(data, chosen, sums, True)
        transition_counts = (self._flow * self._transition)[:, :, : self.counts.states]
        self._flow[:] = 0
        return Counts(sums.start, np.ascontiguousarray(transition_counts), *sums[2:])

    def step(self, data: Episodes, chosen: Ints, inertia: float, momentum: float = 0.0) -> float:
        """Make one update of stepwise EM, and return the log-likelihood of the chosen episodes before it.

        A row keeps the share `inertia` of its old counts, or more if it gets few new ones. For the next E-step, the
        change in each transition probability is extrapolated by the share `momentum`.
        """
        sums = self._zero_sums()
        log_likelihood = float(self._expect(data, chosen, sums, True).sum())
        self._maximise(sums, inertia, momentum)
        return log_likelihood

    def _zero_sums(self) -> Sums:
        old = self.counts
        start, *rest = map(
            np.zeros_like, (old.start, old.observation_counts, old.reward_counts, old.reward_sums, old.moments)
        )
        return Sums(start, self._flow, *rest)

    def _expect(self, data: Episodes, chosen: Ints, sums: Sums, backward: bool) -> Floats:
        parameters = Parameters(self._filter, self._start, self._reward_probabilities, self.counts.weights(data))
        log_likelihoods, entries = expect(parameters, data, chosen, sums, backward)
        steps, (_, statistics, states) = int(data.lengths(chosen).sum()), sums.moments.shape
        self.spent += (1 + backward) * (15 * steps + entries * (1.5 + 0.2 * float(self._filter.reach[:, 0].mean())))
        self.spent += steps * (20 + statistics + states) * bool(statistics)
        return log_likelihoods

    def _maximise(self, sums: Sums, inertia: float, momentum: float = 0.0) -> None:
        """Run the M-step: decay the old counts, add `sums`, and recompute the probabilities."""
        old = self.counts
        self.spent += 5e4 + 0.3 * old.transition_counts.size + old.reward_counts.size + 4 * old.observation_counts.size
        leaving = _retention(sums.reward_counts.sum(axis=(1, 2)), inertia)
        arriving = _retention(sums.observation_counts.sum(axis=1), inertia)
        _update_transitions(old.transition_counts, leaving, self._flow, self._transition, np.float32(momentum))
        self.counts = new = Counts(
            old.start * _retention(sums.start.sum(), inertia) + sums.start,
            old.transition_counts,
            old.observation_counts * arriving[:, None] + sums.observation_counts,
            old.reward_counts * leaving[:, None, None] + sums.reward_counts,
            old.reward_sums * leaving + sums.reward_sums,
            old.moments * arriving[:, None] + sums.moments,
        )
        self._filter = filter_of(self._transition, new.emission())
        self._start, self._reward_probabilities = new.initial(), new.payoff()


def _retention(new_visits: Singles, inertia: float) -> Singles:
    """Return the share of each row's old counts to keep, so that a rarely visited row remembers its last visits."""
    return np.maximum(inertia, REMEMBERED_VISITS / (REMEMBERED_VISITS + new_visits)).astype(np.float32)


@vector_kernel
def _update_transitions(
    counts: Singles, retention: Singles, flow: Singles, transition: Singles, momentum: np.float32
) -> None:
    """Run the M-step for the transitions, in place.

    This sets counts = retention * counts + flow * transition, clears `flow`, and writes the normalised counts,
    extrapolated by `momentum`, to `transition`. `counts` is [moves, states, states] and `retention` is [moves, states].
    `flow` and `transition` are [moves, states, padded states].
    """
    states = counts.shape[1]
    prior, old_row = np.float32(PSEUDOCOUNT / states), np.empty(states, np.float32)
    for move in range(len(counts)):
        for state in range(states):
            mass, old_mass, keep = np.float32(PSEUDOCOUNT), np.float32(PSEUDOCOUNT), retention[move, state]
            for next_state in range(states):
                old_row[next_state], old_mass = (
                    counts[move, state, next_state] + prior,
                    old_mass + counts[move, state, next_state],
                )
                count = (
                    counts[move, state, next_state] * keep
                    + flow[move, state, next_state] * transition[move, state, next_state]
                )
                count = count if count > np.float32(1e-20) else np.float32(0)  # Subnormal numbers are slow.
                counts[move, state, next_state], flow[move, state, next_state], mass = count, 0, mass + count
            scale, mass = old_mass / mass, np.float32(0)
            for next_state in range(states):
                count = counts[move, state, next_state] + prior
                change = min(
                    max(count * scale / old_row[next_state] - np.float32(1), -MAX_EXTRAPOLATION), MAX_EXTRAPOLATION
                )
                transition[move, state, next_state] = count = count + count * momentum * change
                mass += count
            for next_state in range(states):
                transition[move, state, next_state] /= mass
