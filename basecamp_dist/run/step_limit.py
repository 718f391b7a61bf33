"""How --max-steps is shared out among a run's phases."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.gym.episode_length import MAX_STEPS
from basecamp_dist.problems.problem import Problem
from basecamp_dist.run.time_limit import FINAL_SHARE, IMPORTANCE_SHARE
from storage.errors import InputError

# The checks on a simulator take a number of steps that depends on the clock. So their allowance is taken off the limit,
# and their steps are left out of the run's count.
PROBE_SHARE = 0.04  # For each of two probes: of the episodes' length, and of seeding.
OPENING_SHARE = 0.01  # For each of the opening trial, the timing of a step, and trying out a rule or tracked keys.
ALPHABET_SHARE = 0.1  # The random play from which observations are discretised. It counts towards learning.
FEWEST_FINAL_EPISODES = 4  # Fewer give no usable interval.
FEWEST_FOUND_EPISODES = 50  # A horizon that is found by playing is kept short enough for so many episodes.


@dataclass(frozen=True)
class StepLimit:
    """All counts begin where the run was last given a budget."""

    settings: Settings

    def share(self, share: float) -> int:
        """Return so much of the limit, up to the most that a check on the simulator needs."""
        return min(MAX_STEPS, int(share * self.settings.max_steps)) if self.settings.max_steps else MAX_STEPS

    @property
    def longest_horizon(self) -> float:
        return self.settings.max_steps // FEWEST_FOUND_EPISODES if self.settings.max_steps else math.inf

    def for_trying_out(self, problem: Problem) -> int:
        """A tracked key may appear only in a few episodes, or only at their end."""
        horizon = problem.simulator.shape.horizon
        if self.settings.track:
            return max(self.share(OPENING_SHARE), horizon * self.settings.policies_measured)
        return horizon if self.settings.rule else 0

    def counted(self, problem: Problem) -> float:
        """Return the steps for learning, the final evaluation and the parts' importance together."""
        probes = 1 if problem.step_limit and not self.settings.horizon_given else 2
        checks = probes * self.share(PROBE_SHARE) + 2 * self.share(OPENING_SHARE) if problem.model is None else 0
        return (self.settings.max_steps or math.inf) - checks - self.for_trying_out(problem)

    def for_importance(self, problem: Problem) -> int:
        """Return the steps that are kept for it, which are none if there is no limit."""
        return int(IMPORTANCE_SHARE * (self.settings.max_steps or 0)) if problem.simulator.shape.parts else 0

    def for_learning(self, problem: Problem) -> float:
        left, policies = self.counted(problem) - self.for_importance(problem), self.settings.policies_measured
        fewest = FEWEST_FINAL_EPISODES * problem.simulator.shape.horizon
        return min(left * (1 - FINAL_SHARE * policies), left - fewest * policies)

    def require_enough(self, problem: Problem) -> None:
        """Raise InputError unless the limit allows one episode and a final evaluation."""
        horizon = problem.simulator.shape.horizon
        if self.for_learning(problem) >= horizon:
            return
        # The checks' shares are rounded down, so a limit may just suffice where the next one does not.
        least = 2 * (2 + FEWEST_FINAL_EPISODES) * horizon * self.settings.policies_measured
        while StepLimit(replace(self.settings, max_steps=least - 1)).for_learning(problem) >= horizon:
            least -= 1
        raise InputError(
            f"--max-steps {self.settings.max_steps} is too few to learn and evaluate a policy at horizon {horizon}: "
            f"give at least {least}"
        )
