"""The Bayes filter and the choice of an alpha vector, on sparse beliefs and with SIMD instructions.

The E-step, the planner and the policy share them. A belief is the entries `low:high` of two arrays: `states` (uint32)
lists its support, and `weights` (float32) has their probabilities. A *move* is an action, or reset if that gives an
observation. A *block* is as many consecutive states as fill one SIMD vector.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Integer, Ints32, Singles, Uints32
from workers.compiled import inline, kernel
from workers.draws import U
from workers.simd import WIDTH, if_above, keep_above, load, padded, peak, splat, store, total

NEGLIGIBLE = 3e-5  # A state whose probability is no more than this is dropped from a belief, to keep it sparse.
# A state is an unlikely source of an observation if its emission probability is below this share of the highest.
UNLIKELY_RATIO = 1e-3
# The filter skips blocks of unlikely sources only if they cannot hold more of the posterior than this.
MAX_SKIPPED_MASS = 1e-2


class Filter(NamedTuple):
    """A hidden Markov model, laid out for `update`. Its states are padded to whole blocks."""

    transition: Singles  # [moves, states, padded states]
    emission: Singles  # [symbols, padded states]
    # [symbols, 1 + blocks]: first the number of blocks that hold a likely source of the observation. Then comes the
    # first state of every block, with those blocks in front.
    reach: Ints32
    # [symbols]: if the likely blocks give the observation this much probability, the others are skipped.
    enough: Singles


def filter_of(transition: Singles, emission: NDArray[Any]) -> Filter:
    """Lay out a model. transition: [moves, states, padded states]; emission: [moves, observations, states]."""
    rows = padded(emission.reshape(-1, emission.shape[-1]))
    maxima = _block_maxima(rows)
    likely = maxima >= UNLIKELY_RATIO * maxima.max(axis=1, keepdims=True)
    reach = np.column_stack([likely.sum(axis=1), WIDTH * np.argsort(~likely, axis=1, kind="stable")])
    # A belief sums to at most 1, so the other blocks add no more probability than their highest emission.
    return Filter(transition, rows, reach.astype(np.int32), (maxima * ~likely).max(axis=1) / MAX_SKIPPED_MASS)


@kernel
def _block_maxima(rows: Singles) -> Singles:
    """Return the highest entry of each block, as [rows, blocks]."""
    peaks = np.empty(rows.size // WIDTH, np.float32)
    for v in range(len(peaks)):
        peaks[v] = peak(load(rows, v * WIDTH))
    return peaks.reshape(len(rows), -1)


@inline
def _dot_one_block(
    matrix: Singles, at: int, stride: int, states: Uints32, weights: Singles, low: int, high: int
) -> Any:
    """Multiply the belief by the block of the matrix's columns that starts at the position `at`."""
    a = splat(0)
    for k in range(low, high):
        a = a + splat(weights[U(k)]) * load(matrix, at + states[U(k)] * stride)
    return a


@inline
def _dot_four_blocks(
    matrix: Singles, at: tuple[int, ...], stride: int, states: Uints32, weights: Singles, low: int, high: int
) -> Any:
    """Do `_dot_one_block` at four positions at once. Independent sums keep the CPU's multipliers busy."""
    a = b = c = d = splat(0)
    for k in range(low, high):
        weight, row = splat(weights[U(k)]), states[U(k)] * stride
        a, b = a + weight * load(matrix, row + at[0]), b + weight * load(matrix, row + at[1])
        c, d = c + weight * load(matrix, row + at[2]), d + weight * load(matrix, row + at[3])
    return a, b, c, d


@inline
def update(
    model: Filter,
    move: Integer,
    symbol: int,
    states: Uints32,
    weights: Singles,
    low: int,
    high: int,
    to: int,
    scratch: Singles,
) -> Any:
    """Take one step of the Bayes filter: b'(s') is proportional to O(o | a, s') * sum over s of b(s) * T(s' | s, a).

    The posterior is written from the index `to` on, and may overwrite the prior. Returns the index at which it ends,
    and the probability of the observation. scratch: [padded states].
    """
    transition, emission, reach, enough = model
    padded_states = transition.shape[2]
    base, done, blocks, mass = move * transition.shape[1] * padded_states, 0, np.int64(reach[symbol, 0]), splat(0)
    while True:  # The first pass covers the likely blocks. A second covers the rest, if those explain too little.
        block = done
        while block + 4 <= blocks:
            at = reach[symbol, block + 1], reach[symbol, block + 2], reach[symbol, block + 3], reach[symbol, block + 4]
            a, b, c, d = _dot_four_blocks(
                transition,
                (base + at[0], base + at[1], base + at[2], base + at[3]),
                padded_states,
                states,
                weights,
                low,
                high,
            )
            store(scratch, at[0], a)
            store(scratch, at[1], b)
            store(scratch, at[2], c)
            store(scratch, at[3], d)
            block += 4
        for single in range(block, blocks):
            first = reach[symbol, U(single + 1)]
            store(scratch, first, _dot_one_block(transition, base + first, padded_states, states, weights, low, high))
        for block in range(done, blocks):
            first = reach[symbol, U(block + 1)]
            joint = load(scratch, first) * load(emission, symbol * padded_states + first)
            store(scratch, first, joint)
            mass = mass + joint
        evidence = total(mass)
        if evidence >= enough[U(symbol)] or blocks * WIDTH == padded_states:
            break
        done, blocks = int(blocks), padded_states // WIDTH
    scale = splat(np.float32(1) / evidence)
    for block in range(blocks):
        first = reach[symbol, U(block + 1)]
        to += keep_above(load(scratch, first) * scale, NEGLIGIBLE, first, states, weights, to)
    return to, evidence


_ELEMENT_OFFSETS = np.arange(WIDTH, dtype=np.float32)


@inline
def best_plan(values: Singles, first: int, last: int, states: Uints32, weights: Singles, low: int, high: int) -> Any:
    """Return the index of the alpha vector that has the highest value under the belief.

    The alpha vectors are the columns `first:last` of `values` [states, plans]. That range must be whole SIMD vectors.
    """
    stride, best, best_at = values.shape[1], splat(-np.inf), splat(first)
    while first + 4 * WIDTH <= last:
        at = first, first + WIDTH, first + 2 * WIDTH, first + 3 * WIDTH
        a, b, c, d = _dot_four_blocks(values, at, stride, states, weights, low, high)
        best_at, best = if_above(a, best, splat(at[0]), best_at), if_above(a, best, a, best)
        best_at, best = if_above(b, best, splat(at[1]), best_at), if_above(b, best, b, best)
        best_at, best = if_above(c, best, splat(at[2]), best_at), if_above(c, best, c, best)
        best_at, best = if_above(d, best, splat(at[3]), best_at), if_above(d, best, d, best)
        first += 4 * WIDTH
    while first < last:
        a = _dot_one_block(values, first, stride, states, weights, low, high)
        best_at, best = if_above(a, best, splat(first), best_at), if_above(a, best, a, best)
        first += WIDTH
    return np.int64(peak(if_above(splat(peak(best)), best, splat(0), best_at + load(_ELEMENT_OFFSETS, 0))))
