"""What an evaluation and a finished run report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from basecamp_dist.loop.evaluation import Estimate, Measured
from basecamp_dist.policy import FILE, Policy, load_policy
from storage import files
from workers.arrays import Floats
from workers.policies.kinds import kind_named
from workers.scores import Listing

WORST_ONE_IN = 20


@dataclass(frozen=True, kw_only=True)
class Evaluation(Estimate):
    """A policy's value with its 95% interval, its risks, and its gain over a rule if one was given."""

    worst_5_percent: float | None = None  # The mean return of the worst twentieth. It needs 20 episodes.
    # For each tracked key, the `mean` and `stderr` of its sum over an episode, and `rule_mean` and `rule_stderr`.
    tracked: dict[str, dict[str, float]] = field(default_factory=dict, hash=False)
    rule_value: float | None = None  # The rule played the same episodes.
    rule_worst_5_percent: float | None = None
    gain: float | None = None  # The policy's value less the rule's.
    gain_stderr: float | None = None
    gain_ci_low: float | None = None
    gain_ci_high: float | None = None

    @property
    def beats_rule(self) -> bool:
        """Whether there was a rule, and the whole 95% interval of the gain lies above 0."""
        return self.gain_ci_low is not None and self.gain_ci_low > 0

    def describe_gain(self) -> str | None:
        """Say whether to replace the rule, if there was one. It is meant for people, and its wording may change."""
        if self.gain_ci_high is None:
            return None
        if self.beats_rule:
            return "The policy is better than the rule."
        if self.gain_ci_high < 0:
            return "The policy is worse than the rule, so keep the rule."
        return "The gain is not clear: these episodes do not show the policy to be better, so keep the rule."


def evaluation_of(measured: Measured, tracked: Sequence[str]) -> Evaluation:
    assert (own := measured.listing)
    found: dict[str, Any] = asdict(measured.evaluation) | {"worst_5_percent": _worst(own.returns)}
    sums = {key: _mean_sum(own, column, "") for column, key in enumerate(tracked)}
    if measured.comparison:
        rule_value, gain, rule = measured.comparison
        found |= {"rule_value": rule_value, "rule_worst_5_percent": _worst(rule.returns), "gain": gain.value}
        found |= {"gain_stderr": gain.stderr, "gain_ci_low": gain.ci_low, "gain_ci_high": gain.ci_high}
        sums = {key: sums[key] | _mean_sum(rule, column, "rule_") for column, key in enumerate(tracked)}
    return Evaluation(**found, tracked=sums)


def _worst(returns: Floats) -> float | None:
    count = len(returns) // WORST_ONE_IN
    return float(np.sort(returns)[:count].mean()) if count else None


def _mean_sum(listing: Listing, column: int, prefix: str) -> dict[str, float]:
    sums = np.nan_to_num(listing.tracked[:, column])
    return {f"{prefix}mean": float(sums.mean()), f"{prefix}stderr": float(sums.std(ddof=1) / len(sums) ** 0.5)}


@dataclass(frozen=True)
class Result(Evaluation):
    """The outcome of a run. The value and its interval come from episodes that learning and selection never saw."""

    steps: int  # All simulated steps: for learning, selection and the final evaluation.
    seconds: float
    method: str
    method_reason: str
    stop_reason: str
    limit: str | None  # It is "time" or "steps" if that limit cut the run short.
    iterations: int
    policy_kind: str  # The name of one of `workers.policies.kinds.KINDS`.
    window: int | None  # For a window policy, the most steps of history that it uses.
    hidden_states: int | None  # For a belief policy, the number of states in its fitted model.
    promised: float | None  # The policy's value as predicted by the model that it was planned on.
    random_value: float | None  # The estimated value of uniformly random play.
    warnings: list[str]
    run: str  # The path or URI of the run's folder.
    random_stderr: float | None = None  # The standard error of `random_value`. Runs of version 0.1 have none.
    width: int = 1  # The value of --width.
    step_seconds: float | None = None  # What a step was taken to cost. Giving it as --step-seconds repeats the run.
    # For each part of the observation, or each group of parts: the `loss` in value if the policy is denied it, and the
    # `stderr` of that. It is None if the problem has no parts, or if the budget did not allow the measurement.
    importance: dict[str, dict[str, float]] | None = None
    extensions: int = 0  # How often `resume` had given the run more budget. `steps` and `seconds` include all of it.

    @cached_property
    def policy(self) -> Policy:
        return load_policy(self.run)

    def describe_policy(self) -> str:
        """Describe the policy in a noun phrase. It is meant for people, and its wording may change."""
        kind = kind_named(self.policy_kind)
        return kind.describe(getattr(self, kind.size_key) if kind.size_key else None)

    def as_dict(self) -> dict[str, Any]:
        """Return what `--json` prints. There, `policy` is the path or URI of the policy file."""
        return asdict(self) | {"policy": files.join(self.run, FILE)}
