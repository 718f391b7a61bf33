"""The E-step: forward-backward over sparse beliefs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.compiled import bare_kernel
from workers.draws import U
from workers.policies.filtering import NEGLIGIBLE, Filter, update
from workers.reducers.em.episodes import Episodes
from workers.simd import WIDTH, load, splat, store, total, zeros

CHUNK = 2**20  # numbers in the evidence of the parts that is worked out at one time


class Sums(NamedTuple):
    """What `expect` adds to."""

    start: NDArray[np.float32]  # [states]
    flow: NDArray[np.float32]  # [moves, states, width]: the expected moves, each divided by its chance
    sights: NDArray[np.float32]  # [moves, observations, next states]
    payoffs: NDArray[np.float32]  # [moves, observations, bins, states]
    earned: NDArray[np.float64]  # [moves, states]
    moments: NDArray[np.float32]  # [moves, statistics, next states]


class Parameters(NamedTuple):
    model: Filter
    start: NDArray[np.float32]  # [states]
    payoff: NDArray[np.float32]  # [moves, observations, bins, states]
    weights: NDArray[np.float32] | None  # [moves, statistics, states], if the parts are read


def expect(given: Parameters, data: Episodes, chosen: Any, sums: Sums, backward: bool) -> tuple[Any, int]:
    """The log-likelihoods of the `chosen` episodes, and the number of belief entries that they took.

    With `backward`, adds the expected counts to `sums`.
    """
    (model, start, payoff, weights), lengths = given, data.lengths(chosen)
    longest, width = int(lengths.max(initial=0)), model.transition.shape[2]
    beliefs = (np.empty((longest + 1) * len(start), kind) for kind in (np.uint32, np.float32))
    by_step, likelihoods = (np.empty(longest + 2, np.int64), np.empty(longest, np.float32)), np.empty(len(chosen))
    room = *beliefs, *by_step, *zeros(4, width), np.empty(width // WIDTH + 1, np.int64)
    fixed = model, start, payoff, data[:4], sums, backward, room
    if weights is None or data.readings is None:
        unread = np.empty((0, 0), np.float32)
        return likelihoods, _expect(*fixed, chosen, unread, unread, likelihoods)
    entries, size = 0, max(CHUNK // sum(weights.shape[1:]) // max(longest, 1), 1)
    for some in (slice(low, low + size) for low in range(0, len(chosen), size)):
        evidence = data.readings.evidence(weights, data.steps(chosen[some]))
        posteriors = np.zeros_like(evidence.likelihoods)
        entries += _expect(*fixed, chosen[some], evidence.likelihoods, posteriors, likelihoods[some])
        likelihoods[some] += np.add.reduceat(evidence.tops, lengths[some].cumsum() - lengths[some], dtype=float)
        for move, rows, statistics in evidence.groups if backward else ():
            sums.moments[move] += statistics.T @ posteriors[rows]
    return likelihoods, entries


@bare_kernel
def _expect(
    model: Filter,
    start: Any,
    payoff: Any,
    data: Any,
    sums: Sums,
    backward: bool,
    room: Any,
    chosen: Any,
    evidence: Any,
    posteriors: Any,
    likelihoods: Any,
) -> int:
    """evidence, posteriors: [the chosen episodes' steps, states], or empty if no parts are read."""
    transition, emission = model.transition, model.emission
    offsets, symbols, bins, rewards = data
    starts, flow, sights, payoffs, earned, _ = sums
    count, width, observations, entries = len(start), transition.shape[2], payoff.shape[1], 0
    # Belief t is the entries edges[t]:edges[t + 1]. Its weights come to include step t's reward and evidence.
    states, weights, edges, chances, scratch, after, later, posterior, vectors = room
    read, done = len(evidence) > 0, 0

    for e in range(len(chosen)):
        first, steps = offsets[chosen[e]], offsets[chosen[e] + 1] - offsets[chosen[e]]
        edges[0] = edges[1] = 0
        for state in range(count):
            states[edges[1]], weights[edges[1]] = state, start[state]
            edges[1] += start[state] > NEGLIGIBLE
        likelihood, product = 0.0, 1.0
        for t in range(steps):
            symbol, low, high = symbols[first + t], edges[t], edges[t + 1]
            move, seen, paid = U(symbol) // U(observations), U(symbol) % U(observations), bins[first + t]
            for k in range(low, high):
                weights[U(k)] *= payoff[move, seen, paid, states[U(k)]]
            for k in range(low, high if read else low):
                weights[U(k)] *= evidence[done + t, states[U(k)]]
            edges[t + 2], chances[t] = update(model, np.int64(move), symbol, states, weights, low, high, high, scratch)
            product *= chances[t]
            if product < 1e-200:
                likelihood, product = likelihood + np.log(product), 1.0
        likelihoods[e], entries = likelihood + np.log(product), entries + edges[steps]
        done += steps
        if not backward:
            continue

        # For the entries of belief t + 1: `posterior` sums to `mass`, and `later` is its ratio to the belief.
        mass = np.float32(0)
        for k in range(edges[steps], edges[steps + 1]):
            posterior[k - edges[steps]], later[k - edges[steps]], mass = weights[k], 1, mass + weights[k]
        for t in range(steps - 1, -1, -1):
            symbol, low, high = symbols[first + t], edges[t], edges[t + 1]
            move, seen, paid = U(symbol) // U(observations), U(symbol) % U(observations), bins[first + t]
            for at in range(0, width, WIDTH):
                store(after, at, splat(0))
            used, last, scale = 0, -1, np.float32(1) / mass
            for k in range(edges[t + 2] - high):
                state, share = states[U(high + k)], posterior[k] * scale
                sights[move, seen, state] += share
                after[state] = later[k] * emission[U(symbol), state] * (scale / chances[t])
                vectors[U(used)] = at = int(state) & -WIDTH
                fresh = (at != last) & (share > NEGLIGIBLE)
                used, last = used + fresh, at if fresh else last
            mass, reward = np.float32(0), rewards[first + t]
            for k in range(high - low):
                state, weight = states[U(low + k)], weights[U(low + k)]
                row, lanes = (np.int64(move) * count + state) * width, splat(0)
                for v in range(used):
                    ahead = load(after, vectors[v])
                    lanes = lanes + ahead * load(transition, row + vectors[v])
                    store(flow, row + vectors[v], load(flow, row + vectors[v]) + splat(weight) * ahead)
                onward = total(lanes)
                share = weight * onward
                posterior[k], later[k], mass = share, onward * payoff[move, seen, paid, state], mass + share
                payoffs[move, seen, paid, state] += share
                earned[move, state] += share * reward
            for k in range(high - low if read else 0):
                later[k] *= evidence[done - steps + t, states[U(low + k)]]
                posteriors[done - steps + t, states[U(low + k)]] = posterior[k]
        for k in range(edges[1]):
            starts[states[k]] += posterior[k] / mass
    return entries
