"""The Baum-Welch M-step for factored (naive Bayes) emissions.

Given the move and the hidden state, the parts of an observation are independent. A continuous part (an amount) is
Gaussian, and a discrete part is categorical. Both are exponential families, so the M-step takes the mean of each
sufficient statistic, shrunk toward its mean over all moves:

    means = (sums + prior_strength * pooled) / (arrivals + prior_strength)    [moves, statistics, states]
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, MISSING
from workers.arrays import Floats, Ints, Singles
from workers.policies.parts import MIN_LOG_LIKELIHOOD, Encoding

# These are the fewest and the most pseudocounts that shrink a state's emissions toward their mean over all moves.
POOLING_RANGE = 1.0, 300.0
# This is the least variance of a standardised part. With less, EM would spend states on quantising it ever more finely.
MIN_VARIANCE = 0.01
SYMBOL_SAMPLES = 4096  # `Emissions.symbols` draws this many observations for each move.


@dataclass(frozen=True)
class Emissions:
    """The distribution of each part, given the move and the state that it led to."""

    encoding: Encoding
    means: Floats  # [moves, statistics, next states]: each statistic's mean, given that its part was read.

    @staticmethod
    def of(moments: Singles, encoding: Encoding) -> Emissions:
        """Estimate the emissions from `moments` [moves, statistics, next states], the summed statistics."""
        sums, edges = moments.astype(float), encoding.edges
        reads = sums[:, encoding.presence]  # This counts how often each statistic's part was read.
        overall = (sums.sum(axis=(0, 2)) + 1e-3 * _prior_means(encoding)) / (reads.sum(axis=(0, 2)) + 1e-3)
        pooled = (sums.sum(axis=0) + 0.1 * overall[:, None]) / (reads.sum(axis=0) + 0.1)
        # Most sensors ignore the action, so each move's means are shrunk toward those pooled over all moves. The
        # shrinkage is strong if sampling noise explains the differences between moves (empirical Bayes).
        variance, arrivals, amounts = pooled * (1 - pooled), reads, edges[:-1][encoding.emitted == 0]
        variance[amounts], variance[amounts + 1] = pooled[amounts + 1] - pooled[amounts] ** 2, 0
        counted = (arrivals > 1) & (variance > 1e-6)
        excess_terms = (sums - arrivals * pooled) ** 2 / np.maximum(arrivals * variance, 1e-9) - 1
        excess, sample_size = (
            np.add.reduceat((each * counted).sum(axis=(0, 2)), edges[:-1]) for each in (excess_terms, arrivals)
        )
        prior_strength = np.clip(sample_size / np.maximum(excess, 1e-9), *POOLING_RANGE)
        prior_strength = np.repeat([1, *prior_strength], np.diff(edges, prepend=0))[:, None]
        return Emissions(encoding, (sums + prior_strength * pooled) / (arrivals + prior_strength))

    @property
    def _gaussians(self) -> tuple[Ints, Floats, Floats]:
        """The index of each continuous part's first statistic, and its mean and variance [moves, amounts, states]."""
        at = self.encoding.edges[:-1][self.encoding.emitted == 0]
        return at, self.means[:, at], np.maximum(self.means[:, at + 1] - self.means[:, at] ** 2, MIN_VARIANCE)

    def weights(self) -> Singles:
        """Return the natural parameters [moves, statistics, states]: log-likelihood = statistics @ weights[move]."""
        (at, mean, variance), weights = self._gaussians, np.log(np.maximum(self.means, 1e-6))
        weights[:, at], weights[:, at + 1] = mean / variance, -0.5 / variance
        constants, presence = -0.5 * (mean**2 / variance + np.log(2 * np.pi * variance)), self.encoding.presence[at]
        weights[:, 0] = constants[:, presence == 0].sum(axis=1)
        weights[:, presence[presence > 0]] += constants[:, presence > 0]
        return weights.astype(np.float32)

    def symbols(self, rng: np.random.Generator) -> Singles:
        """Approximate the emissions by a table of probabilities [moves, symbols, states], by Monte Carlo.

        There is one symbol for each state. An observation's symbol is the state under which it is most likely.
        """
        (_, mean, variance), weights, edges = self._gaussians, self.weights(), self.encoding.edges
        states, tables = self.means.shape[2], []
        source, parts, gaps = np.arange(SYMBOL_SAMPLES) % states, len(self.encoding.sizes), self.encoding.gaps
        for move, means in enumerate(self.means):
            drawn, amounts = np.zeros((SYMBOL_SAMPLES, len(edges) - 1)), self.encoding.emitted == 0
            standardised = rng.normal(mean[move][:, source], variance[move][:, source] ** 0.5).T
            drawn[:, amounts] = (
                self.encoding.centre[amounts[:parts]] + standardised * self.encoding.spread[amounts[:parts]]
            )
            for part in np.flatnonzero(~amounts):
                cumulative = means[edges[part] : edges[part + 1]].cumsum(axis=0)[:, source]
                drawn[:, part] = (cumulative < rng.random(SYMBOL_SAMPLES)).sum(axis=0)
            statuses = drawn[:, parts:].astype(np.int64)
            drawn[:, gaps] = np.choose(statuses, [drawn[:, gaps], MISSING, -INFINITE, INFINITE], mode="clip")
            likelihoods = relative(self.encoding(drawn[:, :parts]) @ weights[move])[0]
            table = np.eye(states)[likelihoods.argmax(axis=1)].T @ (
                likelihoods / likelihoods.sum(axis=1, keepdims=True)
            )
            tables.append(table / table.sum(axis=0))
        return np.array(tables, np.float32)


def relative(log_likelihoods: Singles) -> tuple[Singles, Singles]:
    """Turn log-likelihoods [rows, states] into likelihoods relative to each row's highest, in place.

    Also returns each row's highest log-likelihood.
    """
    highest = log_likelihoods.max(axis=1)
    log_likelihoods -= highest[:, None]
    return np.exp(np.maximum(log_likelihoods, MIN_LOG_LIKELIHOOD, out=log_likelihoods), out=log_likelihoods), highest


def jittered(moments: NDArray[np.floating[Any]], encoding: Encoding, noise: NDArray[np.floating[Any]]) -> Singles:
    """Return `moments` [moves, statistics, states] with the emissions that they describe perturbed.

    `noise` [statistics, states] shifts a continuous part's mean, in standard deviations, and a category's logits.
    """
    edges, presence = encoding.edges, encoding.presence
    at, perturbed = edges[:-1][encoding.emitted == 0], np.abs(moments) * np.exp(noise)
    totals = np.add.reduceat(perturbed, [0, *edges[:-1]], axis=1)
    perturbed *= moments[:, :1] / (np.repeat(totals, np.diff(edges, prepend=0), axis=1) + 1e-30)
    # A part that can be missing has a status category, which was just perturbed too. Its count of reads must match.
    reads = np.where(presence[:, None] > 0, perturbed[:, presence], moments[:, :1])
    perturbed[:, presence > 0] *= reads[:, presence > 0] / (moments[:, :1] + 1e-30)
    mean, square = (moments[:, each] / (moments[:, presence[at]] + 1e-30) for each in (at, at + 1))
    shifted = mean + noise[at] * np.sqrt(np.maximum(square - mean**2, 0))
    perturbed[:, at], perturbed[:, at + 1] = reads[:, at] * shifted, reads[:, at] * (square - mean**2 + shifted**2)
    return perturbed.astype(np.float32)


def _prior_means(encoding: Encoding) -> Floats:
    """Return the means [statistics] for standard normal continuous parts and uniform categories."""
    return np.concatenate([[1.0], *(np.full(size, 1 / size) if size else [0.0, 1.0] for size in encoding.emitted)])
