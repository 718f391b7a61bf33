"""The Baum-Welch E-step: the scaled forward-backward algorithm (Rabiner, 1989), over sparse beliefs.

For a step with move a, observation o and reward bin r, where T, O and R are the model's probabilities:

    alpha[t + 1](s') = sum over s of alpha[t](s) R(r | s, a, o) T(s' | s, a) O(o | a, s') / c[t]
    beta[t](s) = R(r | s, a, o) * sum over s' of T(s' | s, a) O(o | a, s') beta[t + 1](s') / c[t]

The normaliser c[t] makes the belief alpha sum to 1, and the log-likelihood is the sum of log c[t]. The posterior of the
state is alpha * beta. States with negligible probability are dropped from each belief.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints, Ints32, Singles
from workers.compiled import bare_kernel
from workers.draws import U
from workers.policies.filtering import NEGLIGIBLE, Filter, update
from workers.reducers.em.episodes import Episodes
from workers.simd import WIDTH, load, splat, store, total, zeros

CHUNK_FLOATS = 2**20  # The likelihoods of the parts are computed in chunks of about this many numbers, to bound memory.


class Sums(NamedTuple):
    """The expected counts that `expect` adds to. See `Counts`."""

    start: Singles  # [states]
    flow: Singles  # [moves, states, padded states]: the expected transition counts, each divided by its probability.
    observation_counts: Singles  # [moves, observations, next states]
    reward_counts: Singles  # [moves, observations, bins, states]
    reward_sums: Floats  # [moves, states]
    moments: Singles  # [moves, statistics, next states]


class Parameters(NamedTuple):
    """The model's probabilities, laid out for the E-step."""

    model: Filter
    start: Singles  # [states]
    reward_probabilities: Singles  # [moves, observations, bins, states]
    weights: Singles | None  # [moves, statistics, states]: `Emissions.weights`, if the model emits parts.


class _Workspace(NamedTuple):
    """Scratch arrays for `_expect`, which cannot allocate."""

    states: NDArray[np.uint32]  # [entries]: the states in all the beliefs of one episode.
    weights: Singles  # [entries]: their probabilities.
    edges: Ints  # [steps + 2]: where each belief's entries begin.
    normalisers: Singles  # [steps]: c[t].
    scratch: Singles  # [padded states], for `update`.
    weighted_beta: Singles  # [padded states]: O(o | a, s') beta[t + 1](s') / c[t], by state.
    beta: Singles  # [padded states], by entry of the current belief.
    posterior: Singles  # [padded states], by entry of the current belief.
    vector_starts: Ints  # The first state of each SIMD vector that has posterior mass.


def expect(parameters: Parameters, data: Episodes, chosen: Ints, sums: Sums, backward: bool) -> tuple[Floats, int]:
    """Return the log-likelihoods of the `chosen` episodes, and the total size of their beliefs, which measures cost.

    If `backward` is set, this also runs the backward pass and adds the expected counts to `sums`.
    """
    (model, start, reward_probabilities, weights), lengths = parameters, data.lengths(chosen)
    longest, padded_states = int(lengths.max(initial=0)), model.transition.shape[2]
    capacity, log_likelihoods = (longest + 1) * len(start), np.empty(len(chosen))
    scratch, weighted_beta, beta, posterior = zeros(4, padded_states)
    workspace = _Workspace(
        states=np.empty(capacity, np.uint32),
        weights=np.empty(capacity, np.float32),
        edges=np.empty(longest + 2, np.int64),
        normalisers=np.empty(longest, np.float32),
        scratch=scratch,
        weighted_beta=weighted_beta,
        beta=beta,
        posterior=posterior,
        vector_starts=np.empty(padded_states // WIDTH + 1, np.int64),
    )
    arguments = model, start, reward_probabilities, data[:4], sums, backward, workspace
    if weights is None or data.readings is None:
        no_evidence = np.empty((0, 0), np.float32)
        return log_likelihoods, _expect(*arguments, chosen, no_evidence, no_evidence, log_likelihoods)
    entries, size = 0, max(CHUNK_FLOATS // sum(weights.shape[1:]) // max(longest, 1), 1)
    for chunk in (slice(low, low + size) for low in range(0, len(chosen), size)):
        evidence = data.readings.evidence(weights, data.steps(chosen[chunk]))
        posteriors = np.zeros_like(evidence.likelihoods)
        entries += _expect(*arguments, chosen[chunk], evidence.likelihoods, posteriors, log_likelihoods[chunk])
        log_likelihoods[chunk] += np.add.reduceat(
            evidence.log_scales, lengths[chunk].cumsum() - lengths[chunk], dtype=float
        )
        for move, rows, statistics in evidence.groups if backward else ():
            sums.moments[move] += statistics.T @ posteriors[rows]
    return log_likelihoods, entries


@bare_kernel
def _expect(
    model: Filter,
    start: Singles,
    reward_probabilities: Singles,
    data: tuple[Ints, Ints32, NDArray[np.uint8], Floats],
    sums: Sums,
    backward: bool,
    workspace: _Workspace,
    chosen: Ints,
    evidence: Singles,
    posteriors: Singles,
    log_likelihoods: Floats,
) -> int:
    """Run forward-backward on each chosen episode, and return the total number of belief entries.

    `data` is the first four fields of `Episodes`. `evidence` (read) and `posteriors` (written) are
    [the chosen episodes' steps, states], or empty if the model emits no parts.
    """
    transition, emission = model.transition, model.emission
    offsets, symbols, bins, rewards = data
    start_counts, flow, observation_counts, reward_counts, reward_sums, _ = sums
    state_count, padded_states, observations, entries = (
        len(start),
        transition.shape[2],
        reward_probabilities.shape[1],
        0,
    )
    # Belief t is the entries edges[t]:edges[t + 1]. The forward pass multiplies its weights, in place, by the
    # likelihoods of step t's reward and evidence.
    states, weights, edges, normalisers, scratch, weighted_beta, beta, posterior, vector_starts = workspace
    has_evidence, steps_done = len(evidence) > 0, 0

    for e in range(len(chosen)):
        first, steps = offsets[chosen[e]], offsets[chosen[e] + 1] - offsets[chosen[e]]
        edges[0] = edges[1] = 0
        for state in range(state_count):
            states[edges[1]], weights[edges[1]] = state, start[state]
            edges[1] += start[state] > NEGLIGIBLE
        log_likelihood, product = 0.0, 1.0
        for t in range(steps):
            symbol, low, high = symbols[first + t], edges[t], edges[t + 1]
            move, observation, reward_bin = U(symbol) // U(observations), U(symbol) % U(observations), bins[first + t]
            for k in range(low, high):
                weights[U(k)] *= reward_probabilities[move, observation, reward_bin, states[U(k)]]
            for k in range(low, high if has_evidence else low):
                weights[U(k)] *= evidence[steps_done + t, states[U(k)]]
            edges[t + 2], normalisers[t] = update(
                model, np.int64(move), symbol, states, weights, low, high, high, scratch
            )
            product *= normalisers[t]
            if product < 1e-200:
                log_likelihood, product = log_likelihood + np.log(product), 1.0
        log_likelihoods[e], entries = log_likelihood + np.log(product), entries + edges[steps]
        steps_done += steps
        if not backward:
            continue

        # The backward pass. Over the entries of belief t + 1, `posterior` sums to `mass`, and `beta` is the ratio of
        # `posterior` to the belief.
        mass = np.float32(0)
        for k in range(edges[steps], edges[steps + 1]):
            posterior[k - edges[steps]], beta[k - edges[steps]], mass = weights[k], 1, mass + weights[k]
        for t in range(steps - 1, -1, -1):
            symbol, low, high = symbols[first + t], edges[t], edges[t + 1]
            move, observation, reward_bin = U(symbol) // U(observations), U(symbol) % U(observations), bins[first + t]
            for at in range(0, padded_states, WIDTH):
                store(weighted_beta, at, splat(0))
            vector_count, last, scale = 0, -1, np.float32(1) / mass
            for k in range(edges[t + 2] - high):
                state, share = states[U(high + k)], posterior[k] * scale
                observation_counts[move, observation, state] += share
                weighted_beta[state] = beta[k] * emission[U(symbol), state] * (scale / normalisers[t])
                vector_starts[U(vector_count)] = at = int(state) & -WIDTH
                is_new = (at != last) & (share > NEGLIGIBLE)
                vector_count, last = vector_count + is_new, at if is_new else last
            mass, reward = np.float32(0), rewards[first + t]
            for k in range(high - low):
                state, weight = states[U(low + k)], weights[U(low + k)]
                row, partial_sums = (np.int64(move) * state_count + state) * padded_states, splat(0)
                for v in range(vector_count):
                    next_terms = load(weighted_beta, vector_starts[v])
                    partial_sums = partial_sums + next_terms * load(transition, row + vector_starts[v])
                    store(flow, row + vector_starts[v], load(flow, row + vector_starts[v]) + splat(weight) * next_terms)
                future = total(partial_sums)
                share = weight * future
                posterior[k], beta[k], mass = (
                    share,
                    future * reward_probabilities[move, observation, reward_bin, state],
                    mass + share,
                )
                reward_counts[move, observation, reward_bin, state] += share
                reward_sums[move, state] += share * reward
            for k in range(high - low if has_evidence else 0):
                beta[k] *= evidence[steps_done - steps + t, states[U(low + k)]]
                posteriors[steps_done - steps + t, states[U(low + k)]] = posterior[k]
        for k in range(edges[1]):
            start_counts[states[k]] += posterior[k] / mass
    return entries
