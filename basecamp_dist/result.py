"""What a finished run reports."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.evaluation import Evaluation
from basecamp_dist.policy import FILE, Policy, load_policy
from storage import files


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
    policy_kind: str  # "window" or "belief"
    window: int | None  # the longest, of a window policy
    hidden_states: int | None  # of a belief policy
    promised: float | None  # the policy's value in the model that proposed it
    random_value: float | None  # random play's, from a small sample
    warnings: list[str]
    run: str  # the folder's path or URI

    @cached_property
    def policy(self) -> Policy:
        return load_policy(self.run)

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints. Its `policy` is the file's path or URI."""
        return asdict(self) | {"policy": files.join(self.run, FILE)}


def doubts(best: Candidate, earned: Evaluation, random_value: float | None, rewarded: bool, tried: bool) -> list[str]:
    """Reasons not to trust the policy. `tried`: it came through a whole iteration."""
    found = []
    if not tried:
        found.append(
            "The run stopped before its first iteration was done, so the policy knows little. Raise the limit."
        )
    elif not rewarded:
        found.append("No reward was ever seen, so the policy is arbitrary. Check the rewards, or sample more.")
    if earned.episodes < 30:
        found.append(f"The limit left only {earned.episodes} episodes to measure the value. Use `basecamp evaluate`.")
    if tried and random_value is not None and random_value - earned.value > 4 * earned.stderr + 0.1 * abs(random_value):
        found.append(
            f"Random play earns about {random_value:.4g}, more than the policy: it may repeat actions that it has "
            "forgotten taking."
        )
    if best.promised is not None and random_value is not None:
        gap, stake = best.promised - earned.value, min(abs(best.promised - random_value), abs(best.promised))
        if gap > max(4 * earned.stderr, 0.25 * stake, 1e-9):
            cause = "the window is too short" if best.kind == "window" else "the fitted model is too coarse"
            found.append(
                f"The model promised {best.promised:.4g}, but the policy earned {earned.value:.4g}: "
                f"{cause} for this problem, or has too few samples."
            )
    return found
