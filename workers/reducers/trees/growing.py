"""Regression trees, grown from histograms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, LARGEST
from workers.compiled import kernel, vector_kernel
from workers.draws import U
from workers.policies.trees import Forest

BINS = 32
SURVEYED = 2000  # rows, whose quantiles are the edges of the bins
FEWEST = 40  # rows in a node that is split


class Binned(NamedTuple):
    """The features that vary."""

    bins: NDArray[np.uint8]  # [rows, kept]
    cuts: NDArray[np.float32]  # [kept, BINS]: each bin's highest value; infinity from the last bin on
    kept: NDArray[np.int64]  # [kept]: each one's place among all the features

    @staticmethod
    def of(x: NDArray[np.float32]) -> Binned:
        """x: [rows, features]. The bins hold about equally many rows, so a feature's scale does not matter."""
        stride = np.random.default_rng(0).permutation(len(x))[:SURVEYED]
        cuts = _cuts(np.sort(x[stride].T, axis=1))
        kept = np.flatnonzero(np.isfinite(cuts[:, 0]))
        return Binned(_bins(x, kept, cuts[kept]), cuts[kept], kept)


@kernel
def _cuts(ordered: Any) -> Any:
    """ordered: [features, rows]. A feature with few values gets a bin for each, and so does each marker."""
    cuts, rows = np.full((len(ordered), BINS), np.inf, np.float32), ordered.shape[1]
    for f in range(len(ordered)):
        distinct, used = 1, 0
        for i in range(1, rows):
            distinct += ordered[f, i] != ordered[f, i - 1]
        last, room = 0, BINS - 1 - (ordered[f, -1] >= INFINITE)
        for i in range(1, rows):
            due = distinct <= BINS or (i - last) * (BINS - used) >= rows - last
            if ordered[f, i] == ordered[f, i - 1]:
                continue
            if ordered[f, i] >= INFINITE:  # No finite reading may ever fall into the bin of the infinite ones.
                cuts[f, used] = LARGEST if ordered[f, i - 1] >= -LARGEST else ordered[f, i - 1]
            elif (due or ordered[f, i - 1] < -LARGEST) and used < room:
                cuts[f, used], used, last = ordered[f, i - 1], used + 1, i
    return cuts


@vector_kernel
def _bins(x: Any, kept: Any, cuts: Any) -> Any:
    bins = np.empty((len(x), len(kept)), np.uint8)
    for i in range(len(x)):
        for f in range(len(kept)):
            value, below = x[i, U(kept[f])], 0
            for b in range(BINS):
                below += value > cuts[f, b]
            bins[i, f] = below
    return bins


class Tree(NamedTuple):
    forest: Forest  # of this one tree
    gains: NDArray[np.float64]  # [nodes]: the squared error that each split removes


def grow(data: Binned, output: NDArray[Any], target: NDArray[Any], outputs: int, depth: int, prior: float) -> Tree:
    """Each row has a target for one output. A leaf holds each output's mean, as if it had `prior` more rows of 0."""
    rows = data.bins, output.astype(np.int32), target.astype(np.float32)
    feature, edge, left, values, gains = _grow(*rows, np.isfinite(data.cuts).sum(axis=1), outputs, depth, float(prior))
    inner, cut = feature >= 0, np.zeros(len(feature), np.float32)
    cut[inner], feature[inner] = data.cuts[feature[inner], edge[inner]], data.kept[feature[inner]]
    return Tree(Forest(feature, cut, left, values, np.zeros(1, np.int32)), gains)


@vector_kernel
def _best_split(sums: Any, counts: Any, edges: Any, total: Any, size: Any, prior: float) -> tuple[float, int, int]:
    """sums, counts: [features, BINS, outputs]. Returns the highest explained square, with its feature and bin."""
    best, outputs = (0.0, -1, 0), len(total)
    below, rows, shrink = np.empty(outputs, np.float32), np.empty(outputs, np.float32), np.float32(prior)
    for f in range(len(edges)):
        below[:], rows[:] = 0, 0
        for b in range(edges[f]):
            explained = np.float32(0)
            for c in range(outputs):
                below[c] += sums[f, b, c]
                rows[c] += counts[f, b, c]
                above = total[c] - below[c]
                explained += below[c] * below[c] / (rows[c] + shrink) + above * above / (size[c] - rows[c] + shrink)
            if explained > best[0]:
                best = float(explained), f, b
    return best


@kernel
def _grow(bins: Any, output: Any, target: Any, edges: Any, outputs: int, depth: int, prior: float) -> Any:
    most, features = 2 ** (depth + 1), bins.shape[1]
    feature, edge, left = np.full(most, -1, np.int32), np.zeros(most, np.int32), np.zeros(most, np.int32)
    values, gains = np.zeros((most // 2, outputs), np.float32), np.zeros(most)
    order, spans = np.arange(len(target)), np.zeros((most, 3), np.int64)  # each node's rows in `order`, and its level
    histogram = np.empty((features, BINS, 2, outputs), np.float32)
    flat, total, size = histogram.ravel(), np.empty(outputs, np.float32), np.empty(outputs, np.float32)
    spans[0, 1], node, nodes, leaves = len(target), 0, 1, 0
    while node < nodes:
        low, high, level = spans[node, 0], spans[node, 1], spans[node, 2]
        total[:], size[:], squares, whole, seen = 0, 0, 0.0, 0.0, 0
        for i in order[low:high]:
            total[output[i]] += target[i]
            size[output[i]] += 1
            squares += target[i] ** 2
        for c in range(outputs):
            whole, seen = whole + total[c] ** 2 / (size[c] + prior), seen + (size[c] > 0)
        if level < depth and high - low >= FEWEST:
            flat[:] = 0
            for i in order[low:high]:
                first, value = U(output[i]), target[i]
                for f in range(features):
                    at = U((f * BINS + bins[i, f]) * 2 * outputs) + first
                    flat[at] += value
                    flat[at + U(outputs)] += np.float32(1)
            explained, f, b = _best_split(histogram[:, :, 0], histogram[:, :, 1], edges, total, size, prior)
            # By chance, a split explains the variance times a chi-squared variable with a degree for each output.
            chance = (squares - whole) / (high - low) * (seen + 2 * np.sqrt(2 * seen) + 4)
            if f >= 0 and explained - whole > chance + 1e-5 * squares:
                rows = order[low:high].copy()
                lower = bins[:, f][rows] <= b
                middle = low + lower.sum()
                order[low:middle], order[middle:high] = rows[lower], rows[~lower]
                feature[node], edge[node], left[node], gains[node] = f, b, nodes, explained - whole
                for side in range(2):
                    spans[nodes, 0], spans[nodes, 1] = (middle, high) if side else (low, middle)
                    spans[nodes, 2], nodes = level + 1, nodes + 1
        if feature[node] < 0:
            for c in range(outputs):
                values[leaves, c] = total[c] / (size[c] + prior)
            left[node], leaves = leaves, leaves + 1
        node += 1
    return (
        feature[:nodes].copy(),
        edge[:nodes].copy(),
        left[:nodes].copy(),
        values[:leaves].copy(),
        gains[:nodes].copy(),
    )
