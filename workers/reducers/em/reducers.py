"""The reducers for Baum-Welch that add up over any number of shards.

`Survey` and `Scales` describe the data before a fit. `Expectation` is the distributed E-step, and `Likelihoods` scores
fitted models.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from storage.readings import is_ordinary
from storage.shards import Block
from workers.arrays import Flags, Floats, Ints
from workers.reducers.em.counts import Counts, Estimator
from workers.reducers.em.episodes import Reading
from workers.reducers.steps import Steps
from workers.scores import Scores
from workers.shape import Shape

MAX_REWARD_LEVELS = 256  # If there are more distinct rewards than this, a survey keeps this many quantiles.


@dataclass(frozen=True)
class Findings:
    """The result of a `Survey`."""

    seen: Ints  # [observations]: how often each occurred
    rewards: Floats  # The distinct rewards, sorted. The least and the greatest are always among them.


@dataclass(frozen=True)
class Survey:
    """Finds which observations and rewards occur."""

    shape: Shape
    stop: int  # Steps from this one on are left out.

    def reduce(self, blocks: Sequence[Block]) -> Findings:
        shape, findings = self.shape, []
        for block in blocks:
            codes, rewards = (column[: self.stop - block.first_step] for column in (block.codes, block.rewards))
            level_counts = np.bincount(rewards[codes < 2 * shape.actions * shape.observations])
            code_counts = np.bincount(codes.ravel(), minlength=shape.padding)[: shape.padding]
            seen = code_counts.reshape(-1, shape.observations, 2).sum(axis=(0, 2))
            findings.append(Findings(seen, block.levels[np.flatnonzero(level_counts)]))
        return self.merge(findings)

    def merge(self, parts: Sequence[Findings]) -> Findings:
        rewards = np.unique(np.concatenate([part.rewards for part in parts]))
        if len(rewards) > MAX_REWARD_LEVELS:
            rewards = np.quantile(rewards, np.linspace(0, 1, MAX_REWARD_LEVELS), method="nearest")
        return Findings(np.sum([part.seen for part in parts], axis=0), rewards)


@dataclass(frozen=True)
class Moments:
    """The moments of each part's ordinary readings, which are those that are neither missing nor infinite.

    All the arrays have the shape [parts].
    """

    count: Ints
    mean: Floats
    scatter: Floats  # The sum of squared deviations from the mean.
    has_gaps: Flags  # Whether any reading was missing or infinite.


@dataclass(frozen=True)
class Scales:
    """Measures each part's mean and variance, for standardising it. The shards must hold the parts."""

    shape: Shape

    def reduce(self, blocks: Sequence[Block]) -> Moments:
        steps = Steps.of(blocks, self.shape)
        readings = steps.rows[~steps.ended, : len(self.shape.parts)].T.astype(float)
        ordinary = is_ordinary(readings)
        count = ordinary.sum(axis=1)
        mean = (readings * ordinary).sum(axis=1) / np.maximum(count, 1)
        return Moments(
            count, mean, (((readings - mean[:, None]) * ordinary) ** 2).sum(axis=1), count < readings.shape[1]
        )

    def merge(self, parts: Sequence[Moments]) -> Moments:
        count = np.sum([part.count for part in parts], axis=0)
        mean = np.sum([part.count * part.mean for part in parts], axis=0) / np.maximum(count, 1)
        scatter = np.sum([part.scatter + part.count * (part.mean - mean) ** 2 for part in parts], axis=0)
        return Moments(count, mean, scatter, np.any([part.has_gaps for part in parts], axis=0))


@dataclass(frozen=True)
class Expectation:
    """Runs the E-step on all episodes, and returns the model's expected counts."""

    reading: Reading
    counts: Counts

    def reduce(self, blocks: Sequence[Block]) -> Counts:
        data = self.reading.episodes(blocks)
        return Estimator(self.counts).expected(data, np.arange(len(data.offsets) - 1))

    def merge(self, parts: Sequence[Counts]) -> Counts:
        return functools.reduce(operator.add, parts)


@dataclass(frozen=True)
class Likelihoods:
    """Compares several models by their log-likelihoods on the same episodes."""

    reading: Reading
    models: Sequence[Counts]

    def reduce(self, blocks: Sequence[Block]) -> Scores:
        data = self.reading.episodes(blocks)
        every = np.arange(len(data.offsets) - 1)
        return Scores.of(np.stack([Estimator(counts).likelihoods(data, every) for counts in self.models]))

    def merge(self, parts: Sequence[Scores]) -> Scores:
        return Scores.merge(parts)
