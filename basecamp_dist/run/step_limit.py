"""How --max-steps is shared out among a run's phases."""

from __future__ import annotations

import math
from dataclasses import dataclass

from basecamp_dist.problems.gym.episode_length import MAX_STEPS
from basecamp_dist.problems.problem import Problem
from basecamp_dist.run.time_limit import FINAL_SHARE
from storage.errors import InputError

# The checks on a simulator take a number of steps that depends on the clock. So their allowance is taken off the limit,
# and their steps are left out of the run's count.
PROBE_SHARE = 0.04  # For each of two probes: of the episodes' length, and of seeding.
OPENING_SHARE = 0.01  # For each of the opening trial and the timing of a step.
ALPHABET_SHARE = 0.1  # The random play from which observations are discretised. It counts towards learning.
FEWEST_FINAL_EPISODES = 4  # Fewer give no usable interval.
FEWEST_FOUND_EPISODES = 50  # A horizon that is found by playing is kept short enough for so many episodes.


@dataclass(frozen=True)
class StepLimit:
    max_steps: int | None

    def share(self, share: float) -> int:
        """Return so much of the limit, up to the most that a check on the simulator needs."""
        return min(MAX_STEPS, int(share * self.max_steps)) if self.max_steps else MAX_STEPS

    @property
    def longest_horizon(self) -> float:
        return self.max_steps // FEWEST_FOUND_EPISODES if self.max_steps else math.inf

    def counted(self, problem: Problem) -> float:
        """Return the steps for learning and the final evaluation together."""
        checks = 2 * (self.share(PROBE_SHARE) + self.share(OPENING_SHARE)) if problem.model is None else 0
        return (self.max_steps or math.inf) - checks

    def for_learning(self, problem: Problem) -> float:
        counted = self.counted(problem)
        return min(counted * (1 - FINAL_SHARE), counted - FEWEST_FINAL_EPISODES * problem.simulator.shape.horizon)

    def require_enough(self, problem: Problem) -> None:
        """Raise InputError unless the limit allows one episode and a final evaluation."""
        horizon = problem.simulator.shape.horizon
        if self.for_learning(problem) >= horizon:
            return
        # The checks' shares are rounded down, so a limit may just suffice where the next one does not.
        least = 2 * (1 + FEWEST_FINAL_EPISODES) * horizon
        while StepLimit(least - 1).for_learning(problem) >= horizon:
            least -= 1
        raise InputError(
            f"--max-steps {self.max_steps} is too few to learn and evaluate a policy at horizon {horizon}: "
            f"give at least {least}"
        )
