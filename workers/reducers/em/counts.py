"""A hidden-state model, held as the expected counts that it was estimated from. Normalising them is the M-step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.compiled import vector_kernel
from workers.policies.filtering import filter_of
from workers.reducers.em.emissions import SHARED, Emissions
from workers.reducers.em.episodes import Episodes
from workers.reducers.em.step import Parameters, Sums, expect
from workers.simd import zeros

PRIOR = 0.01  # made-up counts in each row, so that EM can bring back what it has ruled out
FLOOR = np.float32(1e-9)  # on an observation's or a reward's chance, so that no step's product underflows
LEAP = np.float32(0.35)  # the largest relative change that momentum carries on
MEMORY = 10.0  # visits that a rare row holds on to


@dataclass(frozen=True)
class Counts:
    """In state s, move a leads to s', which shows observation o; the reward's bin then depends on (s, a, o).

    The moves are the actions, then reset if that gives an observation.
    """

    start: NDArray[np.float32]  # [states]
    moves: NDArray[np.float32]  # [moves, states, next states]
    sights: NDArray[np.float32]  # [moves, observations, next states]
    payoffs: NDArray[np.float32]  # [moves, observations, bins, states]
    earned: NDArray[np.float64]  # [moves, states]: the summed rewards
    moments: NDArray[np.float32]  # [moves, statistics, next states]: see `Encoding`. Empty unless the parts are read

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def visits(self) -> NDArray[np.float32]:
        """[moves, states]"""
        return self.moves.sum(axis=2)

    @property
    def length(self) -> float:
        """The steps that were fitted, for each episode."""
        return float(self.moves.sum() / self.start.sum())

    def __add__(self, other: Counts) -> Counts:
        return Counts(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def updated(self, new: Counts) -> Counts:
        """The new counts, and of the old as much as makes up for what the new data lacks."""
        leaving, arriving = _retained(new.visits, 0), _retained(new.sights.sum(axis=1), 0)
        return new + Counts(
            self.start * _retained(new.start.sum(), 0),
            self.moves * leaving[:, :, None],
            self.sights * arriving[:, None],
            self.payoffs * leaving[:, None, None],
            self.earned * leaving,
            self.moments * arriving[:, None],
        )

    def initial(self) -> NDArray[np.float32]:
        """[states]"""
        return _unit(self.start + PRIOR / self.states, 0)

    def transition(self) -> NDArray[np.float32]:
        """[moves, states, next states]"""
        return _unit(self.moves + PRIOR / self.states, 2)

    def emission(self) -> NDArray[np.float32]:
        """[moves, observations, next states]"""
        pooled = _unit(self.sights.sum(axis=0) + 1e-5, 0)
        arrivals = self.sights.sum(axis=1, keepdims=True)
        # Most sensors ignore the action, so pool as far as chance explains the spread between moves (empirical Bayes).
        expected = arrivals * pooled
        counted = expected > 1
        excess = (((self.sights - expected) ** 2 / (expected + 1e-9) - (1 - pooled)) * counted).sum()
        shared = np.clip((counted * arrivals * (1 - pooled)).sum() / max(excess, 1e-9), *SHARED)
        return _unit(self.sights + np.float32(shared) * pooled, 1) + FLOOR

    def weights(self, data: Episodes) -> NDArray[np.float32] | None:
        """See `Emissions`; None if the data holds no parts."""
        return Emissions.of(self.moments, data.readings.encoding).weights() if data.readings else None

    def payoff(self) -> NDArray[np.float32]:
        """[moves, observations, bins, states]"""
        usual = _unit(self.payoffs.sum(axis=3, keepdims=True) + 1e-3, 2)
        return _unit(self.payoffs + (10 * PRIOR * usual + 1e-5), 2) + FLOOR


def _unit(array: NDArray[Any], axis: int) -> NDArray[np.float32]:
    return (array * (1 / array.sum(axis=axis, keepdims=True))).astype(np.float32, copy=False)


class Estimator:
    """Runs EM from some counts, reusing its large arrays from one update to the next."""

    def __init__(self, counts: Counts) -> None:
        self.counts = Counts(*(np.array(array, order="C") for array in vars(counts).values()))
        self._transition, self._flow = zeros(*counts.moves.shape), zeros(*counts.moves.shape)
        self.spent = 0.0  # in compiled steps
        self._learn(self._blank(), 1.0)

    def likelihoods(self, data: Episodes, chosen: NDArray[np.int64]) -> NDArray[np.float64]:
        """The log-likelihood of each chosen episode."""
        return self._expect(data, chosen, self._blank(), False)

    def expected(self, data: Episodes, chosen: NDArray[np.int64]) -> Counts:
        """The E-step alone."""
        sums = self._blank()
        self._expect(data, chosen, sums, True)
        moves = (self._flow * self._transition)[:, :, : self.counts.states]
        self._flow[:] = 0
        return Counts(sums.start, np.ascontiguousarray(moves), *sums[2:])

    def step(self, data: Episodes, chosen: NDArray[np.int64], inertia: float, momentum: float = 0.0) -> float:
        """One update of stepwise EM. Returns the log-likelihood of the episodes before it.

        A row's old counts fade to the share `inertia`, or more slowly if it gets few new ones: see `_retained`.
        The next E-step takes each transition's change further by the share `momentum`.
        """
        sums = self._blank()
        likelihood = float(self._expect(data, chosen, sums, True).sum())
        self._learn(sums, inertia, momentum)
        return likelihood

    def _blank(self) -> Sums:
        old = self.counts
        start, *rest = map(np.zeros_like, (old.start, old.sights, old.payoffs, old.earned, old.moments))
        return Sums(start, self._flow, *rest)

    def _expect(self, data: Episodes, chosen: NDArray[np.int64], sums: Sums, backward: bool) -> NDArray[np.float64]:
        given = Parameters(self._filter, self._start, self._payoff, self.counts.weights(data))
        likelihoods, entries = expect(given, data, chosen, sums, backward)
        steps, (_, statistics, states) = int(data.lengths(chosen).sum()), sums.moments.shape
        self.spent += (1 + backward) * (15 * steps + entries * (1.5 + 0.2 * float(self._filter.reach[:, 0].mean())))
        self.spent += steps * (20 + statistics + states) * bool(statistics)
        return likelihoods

    def _learn(self, sums: Sums, inertia: float, momentum: float = 0.0) -> None:
        old = self.counts
        self.spent += 5e4 + 0.3 * old.moves.size + old.payoffs.size + 4 * old.sights.size
        leaving = _retained(sums.payoffs.sum(axis=(1, 2)), inertia)
        arriving = _retained(sums.sights.sum(axis=1), inertia)
        _absorb(old.moves, leaving, self._flow, self._transition, np.float32(momentum))
        self.counts = new = Counts(
            old.start * _retained(sums.start.sum(), inertia) + sums.start,
            old.moves,
            old.sights * arriving[:, None] + sums.sights,
            old.payoffs * leaving[:, None, None] + sums.payoffs,
            old.earned * leaving + sums.earned,
            old.moments * arriving[:, None] + sums.moments,
        )
        self._filter = filter_of(self._transition, new.emission())
        self._start, self._payoff = new.initial(), new.payoff()


def _retained(news: NDArray[np.float32], inertia: float) -> NDArray[np.float32]:
    """The share of a row's old counts to keep beside its `news`, so that a rare row holds its last visits."""
    return np.maximum(inertia, MEMORY / (MEMORY + news)).astype(np.float32)


@vector_kernel
def _absorb(moves: Any, kept: Any, flow: Any, transition: Any, momentum: Any) -> None:
    """Fade `moves`, add the counts that `flow` stands for, clear it, and normalise into `transition`."""
    states = moves.shape[1]
    prior, before = np.float32(PRIOR / states), np.empty(states, np.float32)
    for move in range(len(moves)):
        for state in range(states):
            mass, earlier, keep = np.float32(PRIOR), np.float32(PRIOR), kept[move, state]
            for to in range(states):
                before[to], earlier = moves[move, state, to] + prior, earlier + moves[move, state, to]
                count = moves[move, state, to] * keep + flow[move, state, to] * transition[move, state, to]
                count = count if count > np.float32(1e-20) else np.float32(0)  # denormal numbers are slow
                moves[move, state, to], flow[move, state, to], mass = count, 0, mass + count
            scale, mass = earlier / mass, np.float32(0)
            for to in range(states):
                count = moves[move, state, to] + prior
                change = min(max(count * scale / before[to] - np.float32(1), -LEAP), LEAP)
                transition[move, state, to] = count = count + count * momentum * change
                mass += count
            for to in range(states):
                transition[move, state, to] /= mass
