"""The M-step of a model whose states emit each part by itself: a Gaussian for an amount, a table for a category."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, MISSING
from workers.policies.parts import FAINTEST, Encoding

SHARED = 1.0, 300.0  # the fewest and most made-up counts that pull a state's emissions together over the moves
LEAST_VARIANCE = 0.01  # of a standard score. Below it, states would be spent on tracing a reading ever more finely
SPELLED_OUT = 4096  # readings that are drawn for each move, to make a table of symbols


@dataclass(frozen=True)
class Emissions:
    encoding: Encoding
    means: NDArray[np.float64]  # [moves, statistics, states], on arrival, and given that the part was read

    @staticmethod
    def of(moments: NDArray[np.float32], encoding: Encoding) -> Emissions:
        """moments: [moves, statistics, states], summed over the arrivals."""
        sums, edges = moments.astype(float), encoding.edges
        reads = sums[:, encoding.presence]  # how often each statistic's part was read
        usual = (sums.sum(axis=(0, 2)) + 1e-3 * _blank(encoding)) / (reads.sum(axis=(0, 2)) + 1e-3)
        pooled = (sums.sum(axis=0) + 0.1 * usual[:, None]) / (reads.sum(axis=0) + 0.1)
        # Most sensors ignore the action, so pool as far as chance explains the spread between moves (empirical Bayes).
        variance, arrivals, amounts = pooled * (1 - pooled), reads, edges[:-1][encoding.emitted == 0]
        variance[amounts], variance[amounts + 1] = pooled[amounts + 1] - pooled[amounts] ** 2, 0
        counted = (arrivals > 1) & (variance > 1e-6)
        spread = (sums - arrivals * pooled) ** 2 / np.maximum(arrivals * variance, 1e-9) - 1
        excess, seen = (np.add.reduceat((each * counted).sum(axis=(0, 2)), edges[:-1]) for each in (spread, arrivals))
        shared = np.clip(seen / np.maximum(excess, 1e-9), *SHARED)
        shared = np.repeat([1, *shared], np.diff(edges, prepend=0))[:, None]
        return Emissions(encoding, (sums + shared * pooled) / (arrivals + shared))

    @property
    def _gaussians(self) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
        """Each amount's first statistic, and its mean and variance [moves, amounts, states]."""
        at = self.encoding.edges[:-1][self.encoding.emitted == 0]
        return at, self.means[:, at], np.maximum(self.means[:, at + 1] - self.means[:, at] ** 2, LEAST_VARIANCE)

    def weights(self) -> NDArray[np.float32]:
        """[moves, statistics, states]: of each statistic in the log-likelihood."""
        (at, mean, variance), weights = self._gaussians, np.log(np.maximum(self.means, 1e-6))
        weights[:, at], weights[:, at + 1] = mean / variance, -0.5 / variance
        constants, presence = -0.5 * (mean**2 / variance + np.log(2 * np.pi * variance)), self.encoding.presence[at]
        weights[:, 0] = constants[:, presence == 0].sum(axis=1)
        weights[:, presence[presence > 0]] += constants[:, presence > 0]
        return weights.astype(np.float32)

    def information(self, arrivals: NDArray[Any]) -> NDArray[np.float64]:
        """[parts]: in nats, about the state, given the move. arrivals: [moves, states]."""
        shares = arrivals[:, None] / (arrivals.sum(axis=1)[:, None, None] + 1e-9)
        encoding, parts = self.encoding, len(self.encoding.sizes)
        read = np.where(encoding.presence[:, None] > 0, self.means[:, encoding.presence], 1)
        shares = (
            shares * read / np.where(encoding.presence[:, None] > 0, (shares * read).sum(axis=2)[..., None] + 1e-9, 1)
        )
        blind = Emissions(encoding, (self.means * shares).sum(axis=2, keepdims=True))
        weighed = arrivals[:, None] * read[:, encoding.edges[:-1]]
        gained = ((blind._entropies() - self._entropies()) * weighed).sum(axis=(0, 2)) / arrivals.sum()
        gained[encoding.gaps] += gained[parts:]
        return np.maximum(gained[:parts], 0)

    def _entropies(self) -> NDArray[np.float64]:
        """[moves, parts, states], up to a constant for each part."""
        (at, _, variance), terms = self._gaussians, -self.means * np.log(np.maximum(self.means, 1e-12))
        terms[:, at], terms[:, at + 1] = np.log(variance) / 2, 0
        return np.add.reduceat(terms, self.encoding.edges[:-1], axis=1)

    def symbols(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """[moves, symbols, states]: the chances, if a reading showed only which state it fits best."""
        (_, mean, variance), weights, edges = self._gaussians, self.weights(), self.encoding.edges
        states, tables = self.means.shape[2], []
        source, parts, gaps = np.arange(SPELLED_OUT) % states, len(self.encoding.sizes), self.encoding.gaps
        for move, means in enumerate(self.means):
            drawn, amounts = np.zeros((SPELLED_OUT, len(edges) - 1)), self.encoding.emitted == 0
            scores = rng.normal(mean[move][:, source], variance[move][:, source] ** 0.5).T
            drawn[:, amounts] = self.encoding.centre[amounts[:parts]] + scores * self.encoding.spread[amounts[:parts]]
            for part in np.flatnonzero(~amounts):
                below = means[edges[part] : edges[part + 1]].cumsum(axis=0)[:, source]
                drawn[:, part] = (below < rng.random(SPELLED_OUT)).sum(axis=0)
            statuses = drawn[:, parts:].astype(np.int64)
            drawn[:, gaps] = np.choose(statuses, [drawn[:, gaps], MISSING, -INFINITE, INFINITE], mode="clip")
            fits = relative(self.encoding(drawn[:, :parts]) @ weights[move])[0]
            table = np.eye(states)[fits.argmax(axis=1)].T @ (fits / fits.sum(axis=1, keepdims=True))
            tables.append(table / table.sum(axis=0))
        return np.array(tables, np.float32)


def relative(fits: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """From log-likelihoods [rows, states] to likelihoods against each row's highest, and the logarithm of that."""
    top = fits.max(axis=1)
    fits -= top[:, None]
    return np.exp(np.maximum(fits, FAINTEST, out=fits), out=fits), top


def jittered(moments: NDArray[Any], encoding: Encoding, noise: NDArray[Any]) -> NDArray[np.float32]:
    """noise: [statistics, states], in standard deviations of an amount, and in log-odds of a category's value."""
    edges, presence = encoding.edges, encoding.presence
    at, moved = edges[:-1][encoding.emitted == 0], np.abs(moments) * np.exp(noise)
    totals = np.add.reduceat(moved, [0, *edges[:-1]], axis=1)
    moved *= moments[:, :1] / (np.repeat(totals, np.diff(edges, prepend=0), axis=1) + 1e-30)
    # A part with gaps is read as often as its status, which has just been moved too, says.
    reads = np.where(presence[:, None] > 0, moved[:, presence], moments[:, :1])
    moved[:, presence > 0] *= reads[:, presence > 0] / (moments[:, :1] + 1e-30)
    mean, square = (moments[:, each] / (moments[:, presence[at]] + 1e-30) for each in (at, at + 1))
    shifted = mean + noise[at] * np.sqrt(np.maximum(square - mean**2, 0))
    moved[:, at], moved[:, at + 1] = reads[:, at] * shifted, reads[:, at] * (square - mean**2 + shifted**2)
    return moved.astype(np.float32)


def _blank(encoding: Encoding) -> NDArray[np.float64]:
    """[statistics]: the means of standard normal amounts, and of categories whose values are equally likely."""
    return np.concatenate([[1.0], *(np.full(size, 1 / size) if size else [0.0, 1.0] for size in encoding.emitted)])
