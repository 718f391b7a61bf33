"""A policy's value and its interval, from episodes that nothing else has used."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from basecamp_dist.loop.interval import interval, missable_share, student_margin
from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from workers.playing import Controller
from workers.scores import Listing, Scores, Tails
from workers.work import OutOfTime

BATCHES = 20  # An evaluation whose episodes may not be independent has this many batches.
RELIABLE_EPISODES = 30  # Fewer say little about the spread of returns.
MAX_LISTED = 2**21  # Unless all episodes are asked for, about this many are listed, which bounds the memory.


@dataclass(frozen=True)
class Estimate:
    """A mean return, its standard error, and its 95% interval, which reaches further on the side of a long tail."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    episodes: int
    failures: int = field(default=0, kw_only=True)  # Episodes that ended with the failure reward.


class Request(NamedTuple):
    """What an evaluation for the user finds besides a mean."""

    rule: Controller | None = None  # It plays the same episodes.
    tracked: tuple[str, ...] = ()  # The keys of `info` to sum.
    most_listed: float = MAX_LISTED  # Later episodes count only towards the value and the gain.


class Comparison(NamedTuple):
    rule_value: float
    gain: Estimate  # Of the policy's return less the rule's, episode by episode.
    listing: Listing


class Measured(NamedTuple):
    evaluation: Estimate
    cut: int  # The episodes that were still going at the horizon.
    rare_return: float | None = None  # See `Interval`.
    listing: Listing | None = None  # There is one if there was a `Request`.
    comparison: Comparison | None = None


class _Batch(NamedTuple):
    own: Scores
    failures: int
    rule: Scores | None
    gains: Scores | None


def default_episodes(sampler: Sampler, *controllers: Controller | None) -> int:
    """As many as a few seconds allow, if each of these policies plays them."""
    return int(min(max(1e9 / sum(sampler.episode_cost(each) for each in controllers if each), 200), 500_000))


def measure(
    sampler: Sampler,
    controller: Controller,
    episodes: int,
    *purpose: str | int,
    request: Request | None = None,
    raced: Tails | None = None,
    first_batch: Sampler | None = None,
) -> Measured:
    """Play up to `episodes` (2 or more), each from a seed of its own, in batches until the sampler's limits end them.

    `raced` holds the policy's earlier returns. If the limits allow no batch at all, a small one is played by
    `first_batch`, or else OutOfTime is raised.
    """
    earlier, batches, rule = sampler.spent.observed, list[_Batch](), request.rule if request else None
    largest = max(math.ceil(episodes / BATCHES), 2) if sampler.drifts else min(max(episodes // 4, 64), MAX_LISTED)
    size, growth = int(max(min(64, 1e4 / sampler.episode_cost(controller)), 2)), 2 if sampler.shape.slow else 7
    try:
        while (done := sum(batch.own.episodes for batch in batches)) < episodes:
            began, steps_each = time.time(), sampler.shape.horizon * (2 if rule else 1)
            size = sampler.affordable(min(size, episodes - done, largest), steps_each, least=1 if done else 2)
            batches.append(_play(sampler, controller, range(done, done + size), purpose, request))
            # A batch that the deadline cuts off is lost, so none may take more than half of the time that is left.
            fitting = size * (sampler.deadline - time.time()) / 2 / max(time.time() - began, 1e-9)
            size = int(min(growth * (done + size), max(fitting, size / 2, 1)))
    except (OutOfTime, OutOfSteps) as limit:
        if not (batches or (first_batch and isinstance(limit, OutOfTime))):
            raise
    finally:
        sampler.settle()
    if first_batch and not batches:
        batches.append(_play(first_batch, controller, range(2 if sampler.shape.slow else size), purpose, request))
    own = [batch.own for batch in batches]
    estimate, rare_return = _estimate(own, raced or Tails(), earlier.tails, sampler.drifts)
    estimate, scores = replace(estimate, failures=sum(batch.failures for batch in batches)), Scores.merge(own)
    comparison = _comparison(batches, scores, sampler.drifts, rule is controller) if rule else None
    return Measured(estimate, scores.cut, rare_return, scores.listing, comparison)


def _play(
    sampler: Sampler, controller: Controller, episodes: range, purpose: Sequence[str | int], request: Request | None
) -> _Batch:
    failures, listed = sampler.spent.observed.failures, request.tracked if request else None
    own = sampler.replay(controller, episodes, *purpose, listed=listed)
    failures, rule, gains = sampler.spent.observed.failures - failures, None, None
    if request and request.rule:
        rule = sampler.replay(request.rule, episodes, *purpose, listed=listed)
        assert own.listing and rule.listing
        gains = Scores.with_tails((own.listing.returns - rule.listing.returns)[None])
    if request and episodes.start >= request.most_listed:
        own, rule = replace(own, listing=None), rule and replace(rule, listing=None)
    return _Batch(own, failures, rule, gains)


def _estimate(
    batches: Sequence[Scores], same_policy: Tails, whole_run: Tails, drifts: bool
) -> tuple[Estimate, float | None]:
    """Return the estimate, and its `Interval.rare_return`."""
    scores = Scores.merge(batches)
    value, stderr = float(scores.mean[0]), scores.stderr(0)
    low, high, rare_return = interval(scores, same_policy, whole_run, len(batches) if drifts else None)
    if drifts and len(batches) > 1:  # Episodes that follow each other are alike, so batches tell the spread.
        grouped = max((_between(batches, groups) for groups in (BATCHES, BATCHES // 4)), key=lambda each: each.ci_high)
        stderr, low, high = max(stderr, grouped.stderr), min(low, grouped.ci_low), max(high, grouped.ci_high)
    return Estimate(value, stderr, low, high, scores.episodes), rare_return


def _comparison(batches: Sequence[_Batch], own: Scores, drifts: bool, is_itself: bool) -> Comparison:
    """The gain's interval is that of a mean return, applied to the differences."""
    rule = Scores.merge([batch.rule for batch in batches if batch.rule])
    gain, _ = _estimate([batch.gains for batch in batches if batch.gains], Tails(), Tails(), drifts)
    if is_itself and not (gain.value or gain.stderr):
        gain = replace(gain, ci_low=0.0, ci_high=0.0)
    elif not gain.stderr or gain.episodes < RELIABLE_EPISODES:
        # The two may differ in episodes that the sample has missed, by as much as the returns of either vary.
        spread = max(float(each.tails[0].highest[0] - each.tails[0].lowest[0]) for each in (own, rule))
        reach = spread * missable_share(gain.episodes)
        gain = replace(gain, ci_low=min(gain.ci_low, gain.value - reach), ci_high=max(gain.ci_high, gain.value + reach))
    assert rule.listing
    return Comparison(float(rule.mean[0]), gain, rule.listing)


def combined(one: Estimate, other: Estimate) -> Estimate:
    """Two evaluations of one policy as one."""
    episodes = one.episodes + other.episodes
    value = (one.episodes * one.value + other.episodes * other.value) / episodes
    stderr = math.hypot(one.episodes * one.stderr, other.episodes * other.stderr) / episodes
    between = abs(one.value - other.value) * math.sqrt(one.episodes * other.episodes / episodes**3)
    return _student(value, math.hypot(stderr, between), episodes - 1, episodes)


def _between(batches: Sequence[Scores], groups: int) -> Estimate:
    """The method of batch means, over this many groups of batches that follow each other."""
    ranges = np.array_split(np.arange(len(batches)), min(groups, len(batches)))
    merged = [Scores.merge([batches[i] for i in each]) for each in ranges]
    sizes, means = np.array([each.episodes for each in merged]), np.array([each.mean[0] for each in merged])
    weights = sizes / sizes.sum()
    value, effective = float(weights @ means), 1 / float(weights @ weights)
    stderr = math.sqrt(float(weights @ (means - value) ** 2) / (effective - 1))
    return _student(value, stderr, max(effective - 1, 1), int(sizes.sum()))


def _student(value: float, stderr: float, freedom: float, episodes: int) -> Estimate:
    margin = student_margin(stderr, freedom)
    return Estimate(value, stderr, value - margin, value + margin, episodes)
