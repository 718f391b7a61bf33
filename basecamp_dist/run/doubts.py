"""Reasons not to trust a run's policy or its value."""

from __future__ import annotations

import math
from collections.abc import Iterator

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.evaluation import Evaluation, Measured
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.problem import Problem


def worse_than(one: Evaluation, other: Evaluation) -> bool:
    """Significantly, at the level of their intervals."""
    margin = math.hypot(one.ci_high - one.value, other.value - other.ci_low)
    return other.value - one.value > margin + 1e-9 * abs(other.value)


def doubts(
    problem: Problem, settings: Settings, selection: Selection, best: Candidate, measured: Measured
) -> Iterator[str]:
    earned, random, horizon = measured.evaluation, selection.random, problem.simulator.shape.horizon
    if measured.cut and not settings.horizon_given and horizon != problem.step_limit:
        yield (
            f"The environment declares no limit, and {measured.cut:,} of the measured episodes had not ended by step "
            f"{horizon}. The value is that of the first {horizon} steps. Choose their number with --horizon."
        )
    if earned.episodes < 30:
        yield f"The limit left only {earned.episodes} episodes to measure the value. Use `basecamp evaluate`."
    if selection.fewest is not None:
        yield (
            f"--max-steps left {selection.fewest:,} episodes to compare a candidate on, where the algorithm asks for "
            f"{selection.episodes:,}. So the best of them may not have been chosen."
        )
    if not (selection.best and random):
        yield "The run stopped before its first iteration was done, so the policy knows little. Raise the limit."
    elif not (earned.value or earned.stderr or random.value or random.stderr):
        yield "No reward was ever seen, so the policy is arbitrary. Check the rewards, or sample more."
    elif worse_than(earned, random):
        yield (
            f"Random play earns about {random.value:.4g}, more than the policy: it may repeat actions that it has "
            "forgotten taking."
        )
    elif best.kind == "random":
        yield "No policy that was learned beat random play, so the policy draws its actions at random."
    elif best.promised is not None and broken_promise(best.promised, earned, random.value, 0.25):
        cause = "the window is too short" if best.kind == "window" else "the fitted model is too coarse"
        yield (
            f"The model promised {best.promised:.4g}, but the policy earned {earned.value:.4g}: "
            f"{cause} for this problem, or has too few samples."
        )


def broken_promise(promised: float, earned: Evaluation, random_value: float, share: float) -> bool:
    """Whether a policy earns clearly less than its model said, by this share of what is at stake."""
    stake = min(abs(promised - random_value), abs(promised))
    return promised - earned.value > max(4 * earned.stderr, share * stake, 1e-9)
