"""How a time limit is shared out among a run's phases. All times are values of `time.time()`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from workers.failures.guard import Guard

FINAL_SHARE = 0.1  # Of a limit on time or on steps, at most this much is kept to evaluate the policy or the rule.
IMPORTANCE_SHARE = 0.04  # This much is kept to measure the importance of the observation's parts.
CHECKS_SHARE = 0.3  # The checks on a simulator get at most this share of the time that is left once it is made.
RAY_START_SECONDS = 4.0  # A local Ray takes about this long to start.


@dataclass
class TimeLimit:
    origin: float  # When the run would have started, had it never been stopped.
    seconds: float = math.inf
    policies_measured: int = 1  # See `Settings`.
    importance_seconds: float = 0.0  # They are kept for after the final evaluation.

    @property
    def tolerance(self) -> float:
        """By how much a run may overrun, which it does only if it would otherwise have no value to report."""
        return max(0.1 * self.seconds, 3.0)

    def evaluate_until(self, on_ray: bool) -> float:
        """Return the final evaluation's deadline, which leaves time to save the run and for Ray to exit."""
        return self.origin + self.seconds - min(2.0 if on_ray else 0.5, 0.15 * self.seconds) - self.importance_seconds

    def learn_until(self, on_ray: bool, needed: float = 0.0) -> float:
        """Return the deadline for learning. `needed` is the seconds that a slow simulator's evaluation asks for."""
        if self.seconds == math.inf:
            return math.inf
        usual = min(1.5 + 0.025 * self.seconds, 0.08 * self.seconds)
        return (
            self.evaluate_until(on_ray) - max(usual, min(needed, FINAL_SHARE * self.seconds)) * self.policies_measured
        )

    def check_until(self, now: float) -> float:
        """Return the deadline for the checks on a simulator, if they begin now."""
        return now + CHECKS_SHARE * (self.learn_until(False) - now)

    def workers_pay(self, now: float, make_seconds: float) -> bool:
        """Return whether Ray and the workers' simulators would be ready with at least half of the time left."""
        return RAY_START_SECONDS + make_seconds < (self.learn_until(True) - now) / 2

    def impose(self, guard: Guard, on_ray: bool, compile_seconds: float = 0.0) -> None:
        """Tell the guard when to give up on the simulator. Time spent compiling does not count against it."""
        guard.learn_until, guard.patience = self.learn_until(on_ray, math.inf), self.tolerance / 3
        guard.give_up_at = self.origin + self.seconds + 0.6 * self.tolerance + compile_seconds
