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
    """The value and its interval come from `episodes` that neither learning nor selection has seen."""

    steps: int  # simulated, for all purposes
    seconds: float
    method: str
    method_reason: str
    stop_reason: str
    limit: str | None  # "time" or "steps", if that limit cut the run short
    iterations: int
    policy_kind: str  # The name of one of `workers.policies.kinds.KINDS`.
    window: int | None  # the longest, of a window policy
    hidden_states: int | None  # of a belief policy
    promised: float | None  # the policy's value in the model that proposed it
    random_value: float | None  # random play's, from a sample
    warnings: list[str]
    run: str  # the folder's path or URI
    random_stderr: float | None = None  # of `random_value`; None in a run of version 0.1
    width: int = 1

    @cached_property
    def policy(self) -> Policy:
        return load_policy(self.run)

    def describe_policy(self) -> str:
        """A noun phrase for people, whose wording may change."""
        kind = kind_named(self.policy_kind)
        return kind.describe(getattr(self, kind.size_key) if kind.size_key else None)

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints. Its `policy` is the file's path or URI."""
        return asdict(self) | {"policy": files.join(self.run, FILE)}
