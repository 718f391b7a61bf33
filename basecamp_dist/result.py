"""What a finished run reports."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from basecamp_dist.loop.evaluation import Evaluation
from basecamp_dist.policy import FILE, Policy, load_policy
from storage import files
from workers.policies.kinds import kind_named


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
