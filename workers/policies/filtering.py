"""The two operations on a sparse belief, which the E-step, the planner and the policy share.

A belief is the entries `low:high` of two arrays: `states` (uint32) and `weights` (float32).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.compiled import inline, kernel
from workers.draws import U
from workers.simd import WIDTH, if_above, keep_above, load, padded, peak, splat, store, total

NEGLIGIBLE = 3e-5  # a state with less of a belief than this is dropped from it
UNLIKE = 1e-3  # a state is an unlikely source of an observation that it gives this much less often than another
OVERLOOKED = 1e-2  # unlikely sources are passed over only if they cannot hold more of the next belief than this


class Filter(NamedTuple):
    """A model laid out for `update`. `width` is the number of states, rounded up to whole vectors."""

    transition: NDArray[np.float32]  # [moves, states, width]
    emission: NDArray[np.float32]  # [symbols, width]
    # [symbols, 1 + width / WIDTH]: how many vectors hold a likely source, then each vector's first state, theirs first
    reach: NDArray[np.int32]
    enough: NDArray[np.float32]  # [symbols]: the chance from likely sources at which the other vectors cannot matter


def filter_of(transition: NDArray[np.float32], emission: NDArray[Any]) -> Filter:
    """transition: [moves, states, width], already padded; emission: [moves, observations, states]."""
    rows = padded(emission.reshape(-1, emission.shape[-1]))
    peaks = _peaks(rows)
    live = peaks >= UNLIKE * peaks.max(axis=1, keepdims=True)
    reach = np.column_stack([live.sum(axis=1), WIDTH * np.argsort(~live, axis=1, kind="stable")])
    # A belief's weights sum to 1 at most, so the other vectors add no more to the chance than their highest emission.
    return Filter(transition, rows, reach.astype(np.int32), (peaks * ~live).max(axis=1) / OVERLOOKED)


@kernel
def _peaks(rows: Any) -> Any:
    """[rows, vectors]: the highest entry of each vector."""
    peaks = np.empty(rows.size // WIDTH, np.float32)
    for v in range(len(peaks)):
        peaks[v] = peak(load(rows, v * WIDTH))
    return peaks.reshape(len(rows), -1)


@inline
def _one(matrix: Any, at: Any, stride: Any, states: Any, weights: Any, low: Any, high: Any) -> Any:
    """The belief times the vector of columns that starts at `at`."""
    a = splat(0)
    for k in range(low, high):
        a = a + splat(weights[U(k)]) * load(matrix, at + states[U(k)] * stride)
    return a


@inline
def _four(matrix: Any, at: Any, stride: Any, states: Any, weights: Any, low: Any, high: Any) -> Any:
    """`_one` at four positions: independent sums keep the multipliers busy."""
    a = b = c = d = splat(0)
    for k in range(low, high):
        weight, row = splat(weights[U(k)]), states[U(k)] * stride
        a, b = a + weight * load(matrix, row + at[0]), b + weight * load(matrix, row + at[1])
        c, d = c + weight * load(matrix, row + at[2]), d + weight * load(matrix, row + at[3])
    return a, b, c, d


@inline
def update(
    model: Any, move: Any, symbol: Any, states: Any, weights: Any, low: Any, high: Any, to: Any, scratch: Any
) -> Any:
    """Bayes' rule. Writes the next belief from `to` on, and returns its end and the observation's chance.

    scratch: [width]. The next belief may overwrite this one.
    """
    transition, emission, reach, enough = model
    width = transition.shape[2]
    base, done, vectors, mass = move * transition.shape[1] * width, 0, np.int64(reach[symbol, 0]), splat(0)
    while True:  # over the likely sources, and then over the rest if those explain too little
        v = done
        while v + 4 <= vectors:
            at = reach[symbol, v + 1], reach[symbol, v + 2], reach[symbol, v + 3], reach[symbol, v + 4]
            a, b, c, d = _four(
                transition, (base + at[0], base + at[1], base + at[2], base + at[3]), width, states, weights, low, high
            )
            store(scratch, at[0], a)
            store(scratch, at[1], b)
            store(scratch, at[2], c)
            store(scratch, at[3], d)
            v += 4
        for single in range(v, vectors):
            first = reach[symbol, U(single + 1)]
            store(scratch, first, _one(transition, base + first, width, states, weights, low, high))
        for v in range(done, vectors):
            first = reach[symbol, U(v + 1)]
            joint = load(scratch, first) * load(emission, symbol * width + first)
            store(scratch, first, joint)
            mass = mass + joint
        chance = total(mass)
        if chance >= enough[U(symbol)] or vectors * WIDTH == width:
            break
        done, vectors = int(vectors), width // WIDTH
    scale = splat(np.float32(1) / chance)
    for v in range(vectors):
        first = reach[symbol, U(v + 1)]
        to += keep_above(load(scratch, first) * scale, NEGLIGIBLE, first, states, weights, to)
    return to, chance


_LANES = np.arange(WIDTH, dtype=np.float32)


@inline
def best_plan(values: Any, first: Any, last: Any, states: Any, weights: Any, low: Any, high: Any) -> Any:
    """The column in `first:last` (whole vectors) of values [states, plans] that is worth most to the belief."""
    stride, best, where = values.shape[1], splat(-np.inf), splat(first)
    while first + 4 * WIDTH <= last:
        at = first, first + WIDTH, first + 2 * WIDTH, first + 3 * WIDTH
        a, b, c, d = _four(values, at, stride, states, weights, low, high)
        where, best = if_above(a, best, splat(at[0]), where), if_above(a, best, a, best)
        where, best = if_above(b, best, splat(at[1]), where), if_above(b, best, b, best)
        where, best = if_above(c, best, splat(at[2]), where), if_above(c, best, c, best)
        where, best = if_above(d, best, splat(at[3]), where), if_above(d, best, d, best)
        first += 4 * WIDTH
    while first < last:
        a = _one(values, first, stride, states, weights, low, high)
        where, best = if_above(a, best, splat(first), where), if_above(a, best, a, best)
        first += WIDTH
    return np.int64(peak(if_above(splat(peak(best)), best, splat(0), where + load(_LANES, 0))))
