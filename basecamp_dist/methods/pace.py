"""How much the pooled method samples, and when it stops. All in steps, so that a run repeats from its seed."""

from __future__ import annotations

from dataclasses import dataclass

from basecamp_dist.learning.candidate import Trial
from workers.shape import Shape

import os


def P(name, default):
    return type(default)(os.environ.get(name, default))


GROWTH = P("GROWTH", 1.4)  # of the batch, each iteration


def _unit(shape: Shape) -> float:
    """The first batch's steps: 10,000 episodes of up to 100 steps, or far fewer of a slow simulator."""
    return 1e4 * min(shape.horizon, 100) if shape.step_cost == 1 else 5e3


@dataclass
class Pace:
    steps: float  # in the next batch
    done: int = 0
    sampled: float = 0.0  # in units
    gained_at: float = 0.0  # `sampled` at the last gain
    stalled: int = 0  # iterations since then

    @staticmethod
    def start(shape: Shape) -> Pace:
        return Pace(_unit(shape))

    def split(self, shape: Shape) -> float:
        """The count from which a window gets its own node."""
        return P("SPLIT", 200.0) if shape.step_cost == 1 else P("SLOWSPLIT", 20.0)

    def race_cost(self, shape: Shape) -> float:
        return max(self.steps * shape.step_cost * (0.5 if shape.step_cost == 1 else 0.25), 0)

    def advance(self, shape: Shape, trials: list[Trial]) -> None:
        self.done += 1
        self.sampled += self.steps / _unit(shape)
        self.steps = min(self.steps * GROWTH, P("CAP", 200) * _unit(shape))
        self.stalled += 1
        if any(trial.gained for trial in trials):
            self.gained_at, self.stalled = self.sampled, 0

    def verdict(self, rewarded: bool) -> str | None:
        enough = P("ENOUGH", 100) if rewarded else 5000
        if self.stalled >= 6 and self.sampled >= max(enough, 3 * self.gained_at) or self.stalled >= 40:
            return f"more sampling no longer helps ({self.stalled} iterations without a gain)"
        return None
