"""A policy's value and its interval, from episodes that nothing else has used."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from basecamp_dist.loop.interval import interval, student_margin
from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from workers.playing import Controller
from workers.scores import Scores, Tails
from workers.work import OutOfTime

BATCHES = 20  # of an evaluation whose episodes may not be independent


@dataclass(frozen=True)
class Evaluation:
    """A mean return, its standard error, and its 95% interval, which reaches further on the side of a long tail."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    episodes: int
    failures: int = field(default=0, kw_only=True)  # Episodes that ended with the failure reward.


class Measured(NamedTuple):
    evaluation: Evaluation
    cut: int  # The episodes that were still going at the horizon.
    rare_return: float | None = None  # See `Interval`.


def default_episodes(sampler: Sampler, controller: Controller) -> int:
    """As many as a few seconds allow."""
    return int(min(max(1e9 / sampler.episode_cost(controller), 200), 500_000))


def measure(
    sampler: Sampler,
    controller: Controller,
    episodes: int,
    *purpose: str | int,
    raced: Tails | None = None,
    first_batch: Sampler | None = None,
) -> Measured:
    """Play up to `episodes` (2 or more), each from a seed of its own, in batches until the sampler's limits end them.

    `raced` holds the policy's earlier returns. If the limits allow no batch at all, a small one is played by
    `first_batch`, or else OutOfTime is raised.
    """
    earlier, batches = sampler.spent.observed, list[Scores]()
    largest = max(math.ceil(episodes / BATCHES), 2) if sampler.drifts else max(episodes // 4, 64)
    size, growth = int(max(min(64, 1e4 / sampler.episode_cost(controller)), 2)), 2 if sampler.shape.slow else 7
    try:
        while (done := sum(batch.episodes for batch in batches)) < episodes:
            began, size = time.time(), min(size, episodes - done, largest)
            batches.append(sampler.score([controller], size, *purpose, done, independent=True))
            # A batch that the deadline cuts off is lost, so none may take more than half of the time that is left.
            fitting = size * (sampler.deadline - time.time()) / 2 / max(time.time() - began, 1e-9)
            size = int(min(growth * (done + size), max(fitting, size / 2, 1)))
    except (OutOfTime, OutOfSteps) as limit:
        if not (batches or (first_batch and isinstance(limit, OutOfTime))):
            raise
    finally:
        sampler.settle()
    if first_batch and not batches:
        batches.append(
            first_batch.score([controller], 2 if sampler.shape.slow else size, *purpose, "first", independent=True)
        )
    scores = Scores.merge(batches)
    value, stderr = float(scores.mean[0]), scores.stderr(0)
    low, high, rare_return = interval(scores, raced or Tails(), earlier.tails, len(batches) if sampler.drifts else None)
    if sampler.drifts and len(batches) > 1:  # Episodes that follow each other are alike, so batches tell the spread.
        grouped = max((_between(batches, groups) for groups in (BATCHES, BATCHES // 4)), key=lambda each: each.ci_high)
        stderr, low, high = max(stderr, grouped.stderr), min(low, grouped.ci_low), max(high, grouped.ci_high)
    failures = sampler.spent.observed.failures - earlier.failures
    return Measured(Evaluation(value, stderr, low, high, scores.episodes, failures=failures), scores.cut, rare_return)


def combined(one: Evaluation, other: Evaluation) -> Evaluation:
    """Two evaluations of one policy as one."""
    episodes = one.episodes + other.episodes
    value = (one.episodes * one.value + other.episodes * other.value) / episodes
    stderr = math.hypot(one.episodes * one.stderr, other.episodes * other.stderr) / episodes
    between = abs(one.value - other.value) * math.sqrt(one.episodes * other.episodes / episodes**3)
    return _student(value, math.hypot(stderr, between), episodes - 1, episodes)


def _between(batches: Sequence[Scores], groups: int) -> Evaluation:
    """The method of batch means, over this many groups of batches that follow each other."""
    ranges = np.array_split(np.arange(len(batches)), min(groups, len(batches)))
    merged = [Scores.merge([batches[i] for i in each]) for each in ranges]
    sizes, means = np.array([each.episodes for each in merged]), np.array([each.mean[0] for each in merged])
    weights = sizes / sizes.sum()
    value, effective = float(weights @ means), 1 / float(weights @ weights)
    stderr = math.sqrt(float(weights @ (means - value) ** 2) / (effective - 1))
    return _student(value, stderr, max(effective - 1, 1), int(sizes.sum()))


def _student(value: float, stderr: float, freedom: float, episodes: int) -> Evaluation:
    margin = student_margin(stderr, freedom)
    return Evaluation(value, stderr, value - margin, value + margin, episodes)
