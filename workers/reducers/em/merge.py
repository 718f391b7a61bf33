"""Merging the hidden states whose difference the data does not support."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Episodes

NEIGHBOURS = 3  # for each state and each kind of likeness, the partners whose loss is worked out


def messages(counts: Counts, data: Episodes, chosen: NDArray[np.int64]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Dense forward and backward messages [states, steps] before each step, scaled so that their product sums to 1.

    The E-step cannot give these: it never asks how a state outside the belief would have explained what follows.
    """
    transition, emission, payoff = counts.transition(), counts.emission(), counts.payoff()
    lengths, weights, evidence = data.lengths(chosen), counts.weights(data), None
    if data.readings and weights is not None:
        evidence = data.readings.evidence(weights, data.steps(chosen)).likelihoods
    rows, groups = np.cumsum(lengths) - lengths, []
    forward = np.empty((lengths.sum(), counts.states), np.float32)
    backward, running = np.empty_like(forward), np.tile(counts.initial(), (len(chosen), 1))
    for step in range(lengths.max()):
        alive = np.flatnonzero(lengths > step)
        at = data.offsets[chosen[alive]] + step
        moves, seen = np.divmod(data.symbols[at], emission.shape[1])
        forward[rows[alive] + step] = running[alive]
        for move in np.unique(moves):
            some = moves == move
            who, paid, shown = alive[some], payoff[move, seen[some], data.bins[at[some]]], emission[move, seen[some]]
            paid = paid if evidence is None else paid * evidence[rows[who] + step]
            running[who] = _unit((running[who] * paid) @ transition[move] * shown)
            groups.append((step, move, who, paid, shown))
    running[:] = 1
    for step, move, who, paid, shown in reversed(groups):
        running[who] = backward[rows[who] + step] = _unit((running[who] * shown) @ transition[move].T * paid)
    backward /= (forward * backward).sum(axis=1, keepdims=True)
    return np.ascontiguousarray(forward.T), np.ascontiguousarray(backward.T)


def _unit(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    return rows / rows.sum(axis=1, keepdims=True) + np.float32(1e-12)


def _nearest(profiles: NDArray[np.float32]) -> NDArray[np.int64]:
    """Pairs [count, 2] of states whose rows of profiles [states, steps] point the same way."""
    roots = np.sqrt(profiles / profiles.sum(axis=1, keepdims=True))
    likeness = roots @ roots.T
    np.fill_diagonal(likeness, -1)
    partners = np.argsort(-likeness, axis=1, kind="stable")[:, : min(NEIGHBOURS, len(roots) - 1)]
    return np.column_stack([np.repeat(np.arange(len(roots)), partners.shape[1]), partners.ravel()])


@dataclass(frozen=True)
class Merges:
    """Pairs of states that are alike, and the log-likelihood a step that merging each would lose."""

    pairs: NDArray[np.int64]  # [count, 2]
    losses: NDArray[np.float64]  # [count]

    @staticmethod
    def of(counts: Counts, data: Episodes, chosen: NDArray[np.int64]) -> Merges:
        """A loss is averaged over the steps, as if the pair were merged at that step alone."""
        forward, backward = messages(counts, data, chosen)
        pairs = np.concatenate([_nearest(forward), _nearest(backward / backward.sum(axis=0))])
        pairs = np.unique(np.sort(pairs, axis=1), axis=0)
        usage, losses = counts.visits.sum(axis=0) + np.float32(1e-9), np.empty(len(pairs))
        for k, (i, j) in enumerate(pairs):
            moved = (usage[i] * forward[j] - usage[j] * forward[i]) / (usage[i] + usage[j])
            change = moved * (backward[i] - backward[j])  # of the episode's likelihood, as a share
            # To second order this is -log(1 + change) less a term with mean 0, and one step cannot swamp it.
            losses[k] = (change * change / (2 + change)).mean()
        return Merges(pairs, losses)

    def apply(self, counts: Counts, states: int) -> Counts:
        """Merge disjoint pairs, cheapest first, until `states` are left or no pair is."""
        target, taken, left = np.arange(counts.states), np.zeros(counts.states, bool), counts.states
        for pair in self.pairs[np.argsort(self.losses, kind="stable")]:
            if left > states and not taken[pair].any():
                taken[pair], target[pair[1]], left = True, pair[0], left - 1
        return pooled(counts, np.unique(target, return_inverse=True)[1])


def pooled(counts: Counts, groups: NDArray[np.int64]) -> Counts:
    """State s becomes part of state `groups[s]`."""
    member = np.eye(groups.max() + 1, dtype=np.float32)[groups]
    start, moves, *rest = (array @ member for array in vars(counts).values())
    return Counts(start, member.T @ moves, *rest)
