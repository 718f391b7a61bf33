"""The refit's reducers that sum over any number of shards."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from storage.readings import is_ordinary
from storage.shards import Block
from workers.reducers.em.counts import Counts, Estimator
from workers.reducers.em.episodes import Reading
from workers.reducers.steps import Steps
from workers.scores import Scores
from workers.shape import Shape

LEVELS = 256  # a survey of more distinct rewards keeps this many of their quantiles


@dataclass(frozen=True)
class Findings:
    seen: NDArray[np.int64]  # [observations]: how often each occurred
    rewards: NDArray[np.float64]  # distinct and sorted; the least and the greatest are always among them


@dataclass(frozen=True)
class Survey:
    """Which observations and rewards occur."""

    shape: Shape
    stop: int  # later steps are left out

    def reduce(self, blocks: Sequence[Block]) -> Findings:
        shape, parts = self.shape, []
        for block in blocks:
            codes, rewards = (column[: self.stop - block.first_step] for column in (block.codes, block.rewards))
            paid = np.bincount(rewards[codes < 2 * shape.actions * shape.observations])
            played = np.bincount(codes.ravel(), minlength=shape.padding)[: shape.padding]
            seen = played.reshape(-1, shape.observations, 2).sum(axis=(0, 2))
            parts.append(Findings(seen, block.levels[np.flatnonzero(paid)]))
        return self.merge(parts)

    def merge(self, parts: Sequence[Findings]) -> Findings:
        rewards = np.unique(np.concatenate([part.rewards for part in parts]))
        if len(rewards) > LEVELS:
            rewards = np.quantile(rewards, np.linspace(0, 1, LEVELS), method="nearest")
        return Findings(np.sum([part.seen for part in parts], axis=0), rewards)


@dataclass(frozen=True)
class Moments:
    """Of each part's ordinary readings. All the arrays have the shape [parts]."""

    count: NDArray[np.int64]
    mean: NDArray[np.float64]
    scatter: NDArray[np.float64]  # the sum of squared deviations from the mean
    has_gaps: NDArray[np.bool_]  # whether any reading was missing or infinite


@dataclass(frozen=True)
class Scales:
    """The parts' means and spreads. The shards hold the parts."""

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
    """The E-step: a model's expected counts."""

    reading: Reading
    counts: Counts

    def reduce(self, blocks: Sequence[Block]) -> Counts:
        data = self.reading.episodes(blocks)
        return Estimator(self.counts).expected(data, np.arange(len(data.offsets) - 1))

    def merge(self, parts: Sequence[Counts]) -> Counts:
        return functools.reduce(operator.add, parts)


@dataclass(frozen=True)
class Likelihoods:
    """The log-likelihoods of several models, episode by episode."""

    reading: Reading
    models: Sequence[Counts]

    def reduce(self, blocks: Sequence[Block]) -> Scores:
        data = self.reading.episodes(blocks)
        every = np.arange(len(data.offsets) - 1)
        return Scores.of(np.stack([Estimator(counts).likelihoods(data, every) for counts in self.models]))

    def merge(self, parts: Sequence[Scores]) -> Scores:
        return Scores.merge(parts)
