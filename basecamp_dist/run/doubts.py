"""Reasons not to trust a run's policy or its value."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.evaluation import RELIABLE_EPISODES, Estimate, Measured
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from basecamp_dist.policy import Policy
from basecamp_dist.problems.problem import Problem
from workers.failures.guard import Guard
from workers.scores import Observed
from workers.spaces.strays import BEYOND_BOUNDS

OVERESTIMATE_SHARE = 0.25  # A model's prediction gets a warning if it is too high by this share: see `is_overestimate`.


def worse_than(one: Estimate, other: Estimate) -> bool:
    """Return whether `one` is significantly worse than `other`, at the confidence level of their intervals."""
    margin = math.hypot(one.ci_high - one.value, other.value - other.ci_low)
    return other.value - one.value > margin + 1e-9 * abs(other.value)


def simulator_doubts(
    problem: Problem, guard: Guard, earned: Estimate, observed: Observed, unanswered: str | None
) -> Iterator[str]:
    """Yield warnings about out-of-range observations, failed episodes, and a simulator that hung.

    `observed` covers all the command's episodes, including those of the evaluation.
    """
    if observed.stray and not any(BEYOND_BOUNDS in warning for warning in problem.warnings):
        yield observed.stray
    if failures := observed.failures:
        others = failures - earned.failures
        elsewhere = f", and in {others:,} other episodes of the run" if others > 0 else ""
        yield (
            f"The simulator failed in {earned.failures:,} of the {earned.episodes:,} measured episodes "
            f"({earned.failures / earned.episodes:.2%}){elsewhere}. Each of them ended with the reward "
            f"{guard.failure_reward:g}, and the value includes that."
        )
    if unanswered:
        yield (
            f"{unanswered}\nThe run waited until its time was up. The value leaves out episodes that hang. With "
            "--step-timeout and --failure-reward they count, and the run goes on."
        )


def outlasting_doubts(problem: Problem, policies: Sequence[Policy]) -> Iterator[str]:
    """Yield a warning if one of these policies is played for longer than it was learned for."""
    horizon = problem.simulator.shape.horizon
    if learned := [each.horizon for each in policies if each.horizon < horizon and not each.ongoing]:
        yield f"A policy that was learned for {learned[0]} steps played up to {horizon}. Learn with --ongoing for that."


def horizon_doubts(problem: Problem, measured: Measured, policies: Sequence[Policy], is_asked: bool) -> Iterator[str]:
    """Yield a warning if the horizon of `evaluate` does not fit the problem or a policy.

    `is_asked` says whether the user chose that horizon.
    """
    horizon, own = problem.simulator.shape.horizon, problem.step_limit
    yield from outlasting_doubts(problem, policies)
    if is_asked and measured.listing:
        longest = (lengths := measured.listing.lengths).max()
        if longest < horizon and (longest == own or (lengths == longest).mean() > 0.5):
            yield (
                f"{problem.name} ended every episode by step {longest}, so this is not the value of {horizon} steps. "
                "Give it longer episodes, perhaps with --env-arg."
            )
        return
    if (own or 0) > horizon and (measured.cut or not problem.simulator.shape.terminates):
        cause = f"the episodes of {problem.name} last up to {own} steps"
    elif measured.cut and not own:
        cause = f"{measured.cut:,} of the episodes had not ended by then"
    else:
        return
    which = "the horizon that the policy was learned for" if policies else "the default horizon"
    yield f"This is the value of the first {horizon} steps, which is {which}, but {cause}. --horizon plays more."


def interval_doubts(measured: Measured) -> Iterator[str]:
    """Yield a warning if the returns are so heavy-tailed that the confidence interval may be too narrow."""
    if measured.rare_return is not None:
        yield (
            f"Rare outcomes dominate the value: a few returns, such as {measured.rare_return:.4g}, lie far "
            "from all the rest. The interval allows for those that were seen, but more extreme ones may exist, so "
            "the true value can lie outside it. More episodes make that less likely: see `basecamp evaluate`."
        )


def doubts(
    problem: Problem, settings: Settings, selection: Selection, best: Candidate, measured: Measured
) -> Iterator[str]:
    """Yield the warnings about a finished run's policy and its estimated value."""
    earned, random, horizon = measured.evaluation, selection.random, problem.simulator.shape.horizon
    rule_value = measured.comparison.rule_value if measured.comparison else 0.0
    if measured.cut and not (
        settings.horizon_given or problem.simulator.shape.ongoing or horizon == problem.step_limit
    ):
        yield (
            f"The environment declares no limit, and {measured.cut:,} of the measured episodes had not ended by step "
            f"{horizon}. The value is that of the first {horizon} steps. Choose their number with --horizon."
        )
    yield from interval_doubts(measured)
    if earned.episodes < RELIABLE_EPISODES:
        yield f"The limit left only {earned.episodes} episodes to measure the value. Use `basecamp evaluate`."
    if selection.fewest is not None:
        yield (
            f"--max-steps left {selection.fewest:,} episodes to compare a candidate on, where the algorithm asks for "
            f"{selection.episodes:,}. So the best of them may not have been chosen."
        )
    if not (selection.best and random):
        yield "The run stopped before its first iteration was done, so the policy has learned little. Raise the limit."
    elif not (earned.value or earned.stderr or random.value or random.stderr or rule_value):
        yield "No reward was ever seen, so the policy is arbitrary. Check the rewards, or sample more."
    elif worse_than(earned, random):
        yield (
            f"Random play earns about {random.value:.4g}, more than the policy: it may repeat actions that it has "
            "forgotten taking."
        )
    elif not best.kind.learned:
        yield "No policy that was learned beat random play, so the policy draws its actions at random."
    elif best.promised is not None and is_overestimate(best.promised, earned, random.value, OVERESTIMATE_SHARE):
        yield (
            f"The model predicted a value of {best.promised:.4g}, but the policy earned {earned.value:.4g}: "
            f"{best.kind.why_overrated} for this problem, or has too few samples."
        )


def is_overestimate(promised: float, earned: Estimate, random_value: float, share: float) -> bool:
    """Return whether a policy earns clearly less than the value `promised` that its model predicted.

    The shortfall must exceed twice the interval's upper margin, and also `share` of the predicted gain. That gain is
    measured from random play or from zero, whichever is closer.
    """
    predicted_gain = min(abs(promised - random_value), abs(promised))
    return promised - earned.value > max(2 * (earned.ci_high - earned.value), share * predicted_gain, 1e-9)
