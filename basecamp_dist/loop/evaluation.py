"""A policy's value and its interval, from episodes that nothing else has used."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from workers.work import Controller, OutOfTime, Scores

BATCHES = 20  # of an evaluation whose episodes may not be independent


@dataclass(frozen=True)
class Evaluation:
    """A mean return, its standard error, and Student's 95% interval."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    episodes: int


class Measured(NamedTuple):
    evaluation: Evaluation
    cut: int  # episodes that were still going at the horizon


def default_episodes(sampler: Sampler, controller: Controller) -> int:
    """As many as a few seconds allow."""
    return int(min(max(1e9 / sampler.episode_cost(controller), 200), 500_000))


def measure(sampler: Sampler, controller: Controller, episodes: int, *purpose: str | int) -> Measured:
    """Play up to `episodes` (2 or more) in growing batches. The deadline cuts off any batch but the small first one."""
    first = int(min(episodes, max(min(64, 1e4 / sampler.episode_cost(controller)), 2)))
    largest = math.ceil(episodes / BATCHES) if sampler.drifts else max(episodes // 4, 64)
    batches = [replace(sampler, deadline=math.inf).score([controller], min(first, max(largest, 2)), *purpose, 0)]
    growth = 2 if sampler.shape.slow else 7
    with contextlib.suppress(OutOfTime, OutOfSteps):
        while (done := sum(batch.episodes for batch in batches)) < episodes:
            batches.append(sampler.score([controller], min(growth * done, episodes - done, largest), *purpose, done))
    sampler.settle()
    scores = Scores.merge(batches)
    estimates = [_interval(float(scores.mean[0]), scores.stderr(0), scores.episodes - 1, scores.episodes)]
    if sampler.drifts:  # episodes that follow each other are alike, so the spread between batches is the true one
        estimates += [_between(batches, groups) for groups in (BATCHES, BATCHES // 4) if len(batches) > 1]
    return Measured(max(estimates, key=lambda each: each.ci_high), scores.cut)


def combined(one: Evaluation, other: Evaluation) -> Evaluation:
    """Two evaluations of one policy as one."""
    episodes = one.episodes + other.episodes
    value = (one.episodes * one.value + other.episodes * other.value) / episodes
    stderr = math.hypot(one.episodes * one.stderr, other.episodes * other.stderr) / episodes
    between = abs(one.value - other.value) * math.sqrt(one.episodes * other.episodes / episodes**3)
    return _interval(value, math.hypot(stderr, between), episodes - 1, episodes)


def _between(batches: Sequence[Scores], groups: int) -> Evaluation:
    """The method of batch means, over this many groups of batches that follow each other."""
    ranges = np.array_split(np.arange(len(batches)), min(groups, len(batches)))
    merged = [Scores.merge([batches[i] for i in each]) for each in ranges]
    sizes, means = np.array([each.episodes for each in merged]), np.array([each.mean[0] for each in merged])
    weights = sizes / sizes.sum()
    value, effective = float(weights @ means), 1 / float(weights @ weights)
    stderr = math.sqrt(float(weights @ (means - value) ** 2) / (effective - 1))
    return _interval(value, stderr, max(effective - 1, 1), int(sizes.sum()))


def _interval(value: float, stderr: float, freedom: float, episodes: int) -> Evaluation:
    margin = float(stdtrit(freedom, 0.975)) * stderr
    return Evaluation(value, stderr, value - margin, value + margin, episodes)
