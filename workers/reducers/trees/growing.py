"""Histogram-based regression trees with several outputs, as in XGBoost (Chen and Guestrin, 2016).

Features are binned at their quantiles, and each row has a target for one output. With S the sum of an output's targets
in a node and n their number,

    a leaf's value = S / (n + prior)
    a node's explained sum of squares = the sum over outputs of S ** 2 / (n + prior)

A node takes the split that raises the explained sum most, provided that noise alone is unlikely to raise it as much.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, LARGEST
from workers.arrays import Ints, Ints32, Singles
from workers.compiled import inline, kernel, vector_kernel
from workers.draws import U
from workers.policies.trees import Forest

BINS = 32  # A feature has at most this many bins.
QUANTILE_ROWS = 2000  # The edges of the bins are the quantiles of a sample of this many rows.
MIN_SPLIT_ROWS = 40  # A node with fewer rows than this is not split.


class Binned(NamedTuple):
    """The bin of each row in each feature. Features that do not vary are left out."""

    bins: NDArray[np.uint8]  # [rows, kept]
    cuts: Singles  # [kept, BINS]: each bin's highest value, which is infinity from the last bin on.
    kept: Ints  # [kept]: the index of each kept feature among all the features.

    @staticmethod
    def of(x: Singles) -> Binned:
        """Bin `x` [rows, features]. The bins hold about equally many rows, so a feature's scale does not matter."""
        sample = np.random.default_rng(0).permutation(len(x))[:QUANTILE_ROWS]
        cuts = _cuts(np.sort(x[sample].T, axis=1))
        kept = np.flatnonzero(np.isfinite(cuts[:, 0]))
        return Binned(_bins(x, kept, cuts[kept]), cuts[kept], kept)


@kernel
def _cuts(ordered: Singles) -> Singles:
    """Return the cuts [features, BINS] for the sorted values `ordered` [features, rows].

    A feature with few distinct values gets a bin for each. The markers for missing and infinite readings also get bins
    of their own.
    """
    cuts, rows = np.full((len(ordered), BINS), np.inf, np.float32), ordered.shape[1]
    for f in range(len(ordered)):
        distinct, used = 1, 0
        for i in range(1, rows):
            distinct += ordered[f, i] != ordered[f, i - 1]
        last_cut_row, max_cuts = 0, BINS - 1 - (ordered[f, -1] >= INFINITE)
        for i in range(1, rows):
            due = distinct <= BINS or (i - last_cut_row) * (BINS - used) >= rows - last_cut_row
            if ordered[f, i] == ordered[f, i - 1]:
                continue
            if ordered[f, i] >= INFINITE:  # No finite reading may ever fall into the bin of the infinite ones.
                cuts[f, used] = LARGEST if ordered[f, i - 1] >= -LARGEST else ordered[f, i - 1]
            elif (due or ordered[f, i - 1] < -LARGEST) and used < max_cuts:
                cuts[f, used], used, last_cut_row = ordered[f, i - 1], used + 1, i
    return cuts


@vector_kernel
def _bins(x: Singles, kept: Ints, cuts: Singles) -> NDArray[np.uint8]:
    """Return the bins [rows, kept]. A value's bin is the number of cuts below it."""
    bins = np.empty((len(x), len(kept)), np.uint8)
    for i in range(len(x)):
        for f in range(len(kept)):
            value, below = x[i, U(kept[f])], 0
            for b in range(BINS):
                below += value > cuts[f, b]
            bins[i, f] = below
    return bins


def grow(
    data: Binned,
    output: NDArray[np.number[Any]],
    target: NDArray[np.floating[Any]],
    outputs: int,
    depth: int,
    prior: float,
) -> Forest:
    """Grow one tree, in which row i has the target `target[i]` for the output `output[i]`.

    A leaf holds each output's mean target, shrunk as if there were `prior` more rows with target 0.
    """
    rows = data.bins, output.astype(np.int32), target.astype(np.float32), np.isfinite(data.cuts).sum(axis=1)
    # The arrays are made here, since each way of making one adds to a kernel's time to compile.
    tree, values = np.zeros((3, 2 ** (depth + 1)), np.int32), np.zeros((2**depth, outputs), np.float32)
    order, spans = np.tile(np.arange(len(target)), (2, 1)), np.zeros((tree.shape[1], 3), np.int64)
    histogram, sums = np.empty((len(data.kept), BINS, 2, outputs), np.float32), np.empty((4, outputs), np.float32)
    nodes, leaves = _grow(*rows, depth, float(prior), tree, values, order, spans, histogram, histogram.ravel(), sums)
    feature, split_bin, left = tree[:, :nodes].copy()
    is_split, cut = feature >= 0, np.zeros(len(feature), np.float32)
    cut[is_split], feature[is_split] = data.cuts[feature[is_split], split_bin[is_split]], data.kept[feature[is_split]]
    return Forest(feature, cut, left, values[:leaves].copy(), np.zeros(1, np.int32))


@vector_kernel
def _best_split(histogram: Singles, cut_counts: Ints, sums: Singles, prior: float) -> tuple[float, int, int]:
    """Return the highest explained sum of squares of any split, with its feature (-1 if there is none) and bin.

    `histogram` [features, BINS, 2, outputs] has the node's sums of targets and numbers of rows in each bin. `sums`
    [4, outputs] has those of the whole node, and then two rows of scratch.
    """
    best, outputs, shrink = (0.0, -1, 0), sums.shape[1], np.float32(prior)
    total, size, below, rows = sums[0], sums[1], sums[2], sums[3]
    for f in range(len(cut_counts)):
        for c in range(outputs):
            below[c] = rows[c] = 0
        for b in range(cut_counts[f]):
            explained = np.float32(0)
            for c in range(outputs):
                below[c] += histogram[f, b, 0, c]
                rows[c] += histogram[f, b, 1, c]
                above = total[c] - below[c]
                explained += below[c] * below[c] / (rows[c] + shrink) + above * above / (size[c] - rows[c] + shrink)
            if explained > best[0]:
                best = float(explained), f, b
    return best


@inline
def _partition(rows: Ints, others: Ints, bins: NDArray[np.uint8], feature: int, last_bin: int) -> int:
    """Put the rows up to this bin first, keep the order on each side, and return how many those are."""
    count = 0
    for i in range(len(rows)):
        if bins[rows[i], feature] <= last_bin:
            rows[count], count = rows[i], count + 1
        else:
            others[i - count] = rows[i]
    for i in range(count, len(rows)):
        rows[i] = others[i - count]
    return count


@kernel
def _grow(
    bins: NDArray[np.uint8],
    output: Ints32,
    target: Singles,
    cut_counts: Ints,
    depth: int,
    prior: float,
    tree: Ints32,
    values: Singles,
    orders: Ints,
    spans: Ints,
    histogram: Singles,
    flat: Singles,
    sums: Singles,
) -> tuple[int, int]:
    """Grow the tree breadth first, and return its numbers of nodes and of leaves.

    `tree` [3, nodes] receives each node's feature (-1 at a leaf), the bin that it splits at, and its left child (at a
    leaf, its row of `values`). The later arguments are scratch. `orders` begins as the rows' numbers, twice, and `flat`
    is a view of `histogram`. A node's span is its range in that order, and its level.
    """
    features, outputs = bins.shape[1], values.shape[1]
    feature, split_bin, left, order, total, size = tree[0], tree[1], tree[2], orders[0], sums[0], sums[1]
    spans[0, 1], node, nodes, leaves = len(target), 0, 1, 0
    while node < nodes:
        low, high, level = spans[node, 0], spans[node, 1], spans[node, 2]
        feature[node], squares, unsplit, outputs_seen = -1, 0.0, 0.0, 0
        for c in range(outputs):
            total[c] = size[c] = 0
        for i in order[low:high]:
            total[output[i]] += target[i]
            size[output[i]] += 1
            squares += target[i] ** 2
        for c in range(outputs):
            unsplit, outputs_seen = unsplit + total[c] ** 2 / (size[c] + prior), outputs_seen + (size[c] > 0)
        if level < depth and high - low >= MIN_SPLIT_ROWS:
            for i in range(len(flat)):
                flat[i] = 0
            for i in order[low:high]:
                first, value = U(output[i]), target[i]
                for f in range(features):
                    at = U((f * BINS + bins[i, f]) * 2 * outputs) + first
                    flat[at] += value
                    flat[at + U(outputs)] += np.float32(1)
            explained, f, b = _best_split(histogram, cut_counts, sums, prior)
            # On pure noise, a split's gain is the variance times a chi-squared variable with one degree of freedom for
            # each output.
            noise_gain = (squares - unsplit) / (high - low) * (outputs_seen + 2 * np.sqrt(2 * outputs_seen) + 4)
            if f >= 0 and explained - unsplit > noise_gain + 1e-5 * squares:
                middle = low + _partition(order[low:high], orders[1], bins, f, b)
                feature[node], split_bin[node], left[node] = f, b, nodes
                for side in range(2):
                    spans[nodes, 0], spans[nodes, 1] = (middle, high) if side else (low, middle)
                    spans[nodes, 2], nodes = level + 1, nodes + 1
        if feature[node] < 0:
            for c in range(outputs):
                values[leaves, c] = total[c] / (size[c] + prior)
            left[node], leaves = leaves, leaves + 1
        node += 1
    return nodes, leaves
