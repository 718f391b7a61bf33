"""State merging for a hidden Markov model, as in split-merge EM (Petrov, Barrett, Thibaux and Klein, 2006).

The candidates are pairs of states with similar forward messages (pasts) or backward messages (futures). The
log-likelihood that a merge would lose is estimated from those messages, without refitting, as if the two states were
merged at one step only. The cheapest pairs are merged by adding up their counts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, Ints, Singles
from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Episodes

NEIGHBOURS = 3  # Each state is paired with this many others by its past, and as many by its future.


def messages(counts: Counts, data: Episodes, chosen: Ints) -> tuple[Singles, Singles]:
    """Return dense forward and backward messages [states, steps], taken before each step.

    They are scaled so that their product sums to 1 over the states. The E-step cannot supply them: its beliefs are
    sparse, so it never computes how well a state outside the belief would have explained the future.
    """
    transition, emission, reward_probabilities = counts.transition(), counts.emission(), counts.payoff()
    lengths, weights, evidence = data.lengths(chosen), counts.weights(data), None
    if data.readings and weights is not None:
        evidence = data.readings.evidence(weights, data.steps(chosen)).likelihoods
    first_rows, groups = np.cumsum(lengths) - lengths, []
    forward = np.empty((lengths.sum(), counts.states), np.float32)
    backward, message = np.empty_like(forward), np.tile(counts.initial(), (len(chosen), 1))
    for step in range(lengths.max()):
        alive = np.flatnonzero(lengths > step)
        at = data.offsets[chosen[alive]] + step
        moves, observations = np.divmod(data.symbols[at], emission.shape[1])
        forward[first_rows[alive] + step] = message[alive]
        for move in np.unique(moves):
            matches = moves == move
            episodes, state_likelihood, next_likelihood = (
                alive[matches],
                reward_probabilities[move, observations[matches], data.bins[at[matches]]],
                emission[move, observations[matches]],
            )
            state_likelihood = (
                state_likelihood if evidence is None else state_likelihood * evidence[first_rows[episodes] + step]
            )
            message[episodes] = _normalised((message[episodes] * state_likelihood) @ transition[move] * next_likelihood)
            groups.append((step, move, episodes, state_likelihood, next_likelihood))
    message[:] = 1
    for step, move, episodes, state_likelihood, next_likelihood in reversed(groups):
        message[episodes] = backward[first_rows[episodes] + step] = _normalised(
            (message[episodes] * next_likelihood) @ transition[move].T * state_likelihood
        )
    backward /= (forward * backward).sum(axis=1, keepdims=True)
    return np.ascontiguousarray(forward.T), np.ascontiguousarray(backward.T)


def _normalised(rows: Singles) -> Singles:
    return rows / rows.sum(axis=1, keepdims=True) + np.float32(1e-12)


def _similar_pairs(profiles: Singles) -> Ints:
    """Pair each state with its nearest neighbours, and return the pairs [count, 2].

    Similarity is the Bhattacharyya coefficient between the normalised rows of `profiles` [states, steps].
    """
    roots = np.sqrt(profiles / profiles.sum(axis=1, keepdims=True))
    similarity = roots @ roots.T
    np.fill_diagonal(similarity, -1)
    partners = np.argsort(-similarity, axis=1, kind="stable")[:, : min(NEIGHBOURS, len(roots) - 1)]
    return np.column_stack([np.repeat(np.arange(len(roots)), partners.shape[1]), partners.ravel()])


@dataclass(frozen=True)
class Merges:
    """Pairs of similar states, and the log-likelihood per step that merging each pair would lose."""

    pairs: Ints  # [count, 2]
    losses: Floats  # [count]

    @staticmethod
    def of(counts: Counts, data: Episodes, chosen: Ints) -> Merges:
        """Find the pairs, and average each one's loss over the steps, as if it were merged at that step alone."""
        forward, backward = messages(counts, data, chosen)
        pairs = np.concatenate([_similar_pairs(forward), _similar_pairs(backward / backward.sum(axis=0))])
        pairs = np.unique(np.sort(pairs, axis=1), axis=0)
        usage, losses = counts.visits.sum(axis=0) + np.float32(1e-9), np.empty(len(pairs))
        for k, (i, j) in enumerate(pairs):
            shifted_mass = (usage[i] * forward[j] - usage[j] * forward[i]) / (usage[i] + usage[j])
            # This is the relative change in the episode's likelihood.
            change = shifted_mass * (backward[i] - backward[j])
            # To second order this is -log(1 + change) less a term with mean 0, but no single step can dominate it.
            losses[k] = (change * change / (2 + change)).mean()
        return Merges(pairs, losses)

    def apply(self, counts: Counts, states: int) -> Counts:
        """Merge disjoint pairs, cheapest first, until only `states` states remain or the pairs run out."""
        target, taken, remaining = np.arange(counts.states), np.zeros(counts.states, bool), counts.states
        for pair in self.pairs[np.argsort(self.losses, kind="stable")]:
            if remaining > states and not taken[pair].any():
                taken[pair], target[pair[1]], remaining = True, pair[0], remaining - 1
        return pooled(counts, np.unique(target, return_inverse=True)[1])


def pooled(counts: Counts, groups: Ints) -> Counts:
    """Add up the counts of merged states. State s becomes part of state `groups[s]`."""
    membership = np.eye(groups.max() + 1, dtype=np.float32)[groups]
    start, transition_counts, *rest = (array @ membership for array in vars(counts).values())
    return Counts(start, membership.T @ transition_counts, *rest)
