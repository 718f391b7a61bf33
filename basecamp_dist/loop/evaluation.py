"""A policy's value and its interval, from episodes that nothing else has used."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

from scipy.special import stdtrit

from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from workers.work import Controller, OutOfTime, Scores


@dataclass(frozen=True)
class Evaluation:
    """A mean return, its standard error, and Student's 95% interval."""

    value: float
    stderr: float
    ci_low: float
    ci_high: float
    episodes: int


def default_episodes(sampler: Sampler, controller: Controller) -> int:
    """As many as a few seconds allow."""
    return int(min(max(1e9 / sampler.episode_cost(controller), 200), 500_000))


def measure(sampler: Sampler, controller: Controller, episodes: int, purpose: str, uniform: bool = False) -> Evaluation:
    """Play up to `episodes` (2 or more) in growing batches. The deadline cuts off any batch but the small first one."""
    patient = replace(sampler, deadline=float("inf"))
    first = min(episodes, 2 if sampler.shape.step_cost > 1 else 64)
    scores = patient.score([controller], first, purpose, 0, uniform=uniform)
    with contextlib.suppress(OutOfTime, OutOfSteps):
        while done := scores.episodes < episodes and scores.episodes:
            size = min(7 * done, episodes - done, max(episodes // 4, 64))
            scores = Scores.merge([scores, sampler.score([controller], size, purpose, done, uniform=uniform)])
    value, error = float(scores.mean[0]), scores.stderr(0)
    margin = float(stdtrit(scores.episodes - 1, 0.975)) * error
    return Evaluation(value, error, value - margin, value + margin, scores.episodes)
