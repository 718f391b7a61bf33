"""The E-step: forward-backward over sparse beliefs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.compiled import bare_kernel
from workers.draws import U
from workers.policies.filtering import NEGLIGIBLE, Filter, update
from workers.shape import Shape
from workers.simd import WIDTH, load, splat, store, total, zeros


class Episodes(NamedTuple):
    """Episode i is the steps `offsets[i]:offsets[i + 1]`. The observation from reset is a step with reward 0."""

    offsets: NDArray[np.int64]  # [episodes + 1]
    symbols: NDArray[np.int32]  # [steps]
    bins: NDArray[np.uint8]  # [steps]
    rewards: NDArray[np.float64]  # [steps]


@dataclass(frozen=True)
class Reading:
    """How shards become `Episodes`."""

    shape: Shape
    stop: int  # later steps are left out
    cuts: NDArray[np.float64]  # [bins - 1]: where one reward bin ends and the next begins
    origin: float = 0.0  # taken off each reward

    @staticmethod
    def of(shape: Shape, stop: int, levels: NDArray[np.float64], origin: float = 0.0) -> Reading:
        """With a bin round each of the sorted `levels`."""
        return Reading(shape, stop, (levels[1:] + levels[:-1]) / 2, origin)

    def episodes(self, blocks: Sequence[Block]) -> Episodes:
        parts = []
        for block in blocks:
            rows = self.stop - block.first_step
            codes, indices = block.codes[:rows].T, block.rewards[:rows].T
            played = codes != self.shape.padding
            indices = indices[played]
            bins = np.searchsorted(self.cuts, block.levels).astype(np.uint8)
            parts.append((played.sum(axis=1), codes[played], bins[indices], (block.levels - self.origin)[indices]))
        lengths, codes, bins, rewards = map(np.concatenate, zip(*parts, strict=True))
        return Episodes(np.concatenate([[0], np.cumsum(lengths)]), (codes >> 1).astype(np.int32), bins, rewards)


class Sums(NamedTuple):
    """What `expect` adds to."""

    start: NDArray[np.float32]  # [states]
    flow: NDArray[np.float32]  # [moves, states, width]: the expected moves, each divided by its chance
    sights: NDArray[np.float32]  # [moves, observations, next states]
    payoffs: NDArray[np.float32]  # [moves, observations, bins, states]
    earned: NDArray[np.float64]  # [moves, states]


def expect(model: Filter, start: Any, payoff: Any, data: Episodes, chosen: Any, sums: Sums, backward: bool) -> Any:
    """The log-likelihoods of the `chosen` episodes, and the number of belief entries that they took.

    start: [states]; payoff: [moves, observations, bins, states]. With `backward`, adds the expected counts to `sums`.
    """
    longest, width = int((data.offsets[chosen + 1] - data.offsets[chosen]).max(initial=0)), model.transition.shape[2]
    beliefs = (np.empty((longest + 1) * len(start), kind) for kind in (np.uint32, np.float32))
    by_step, likelihoods = (np.empty(longest + 2, np.int64), np.empty(longest, np.float32)), np.empty(len(chosen))
    room = *beliefs, *by_step, *zeros(4, width), np.empty(width // WIDTH + 1, np.int64)
    return likelihoods, _expect(model, start, payoff, data, chosen, sums, backward, room, likelihoods)


@bare_kernel
def _expect(
    model: Filter,
    start: Any,
    payoff: Any,
    data: Episodes,
    chosen: Any,
    sums: Sums,
    backward: bool,
    room: Any,
    likelihoods: Any,
) -> int:
    transition, emission = model.transition, model.emission
    offsets, symbols, bins, rewards = data
    starts, flow, sights, payoffs, earned = sums
    count, width, observations, entries = len(start), transition.shape[2], payoff.shape[1], 0
    # Belief t is the entries edges[t]:edges[t + 1]. Its weights come to include the chance of step t's reward.
    states, weights, edges, chances, scratch, after, later, posterior, vectors = room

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
            edges[t + 2], chances[t] = update(model, np.int64(move), symbol, states, weights, low, high, high, scratch)
            product *= chances[t]
            if product < 1e-200:
                likelihood, product = likelihood + np.log(product), 1.0
        likelihoods[e], entries = likelihood + np.log(product), entries + edges[steps]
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
        for k in range(edges[1]):
            starts[states[k]] += posterior[k] / mass
    return entries
