"""How much the pooled method samples, and when it stops. All in steps, so that a run repeats from its seed."""

from __future__ import annotations

import math
from dataclasses import dataclass

from basecamp_dist.loop.candidate import Trial
from workers.shape import Shape

GROWTH = 1.4  # of the batch, each iteration
PATIENCE, LONG_PATIENCE = 6, 18  # iterations without a gain
# In units of the first batch:
LARGEST_BATCH = 100
ENOUGH = 100  # to have sampled before stopping
HOPELESS = 5000  # the same, while no reward has been seen


@dataclass
class Pace:
    unit: float  # the first batch's steps
    split: float  # the count from which a window gets its own node
    memory: float  # the weight that counts keep from one iteration to the next
    race_share: float  # of a batch's cost, spent on selection
    batch: float = 1.0
    done: int = 0
    sampled: float = 0.0
    gained_at: float = 0.0  # `sampled` at the last gain
    stalled: int = 0  # iterations since then
    blurred: bool = False  # the last race was too small to show a gain that matters
    patience: int = PATIENCE
    top: float | None = None  # the value of the best window policy

    @staticmethod
    def start(shape: Shape, max_steps: int | None) -> Pace:
        """A slow simulator's samples are precious, so they are used sooner and kept longer."""
        most = max_steps / 150 if max_steps else math.inf  # room for a dozen iterations
        if shape.step_cost > 1:
            return Pace(unit=min(1e4, most), split=20, memory=0.9, race_share=0.25)
        return Pace(unit=min(1e4 * min(shape.horizon, 100), most), split=200, memory=0.7, race_share=0.5)

    @property
    def steps(self) -> float:
        return self.batch * self.unit

    def advance(self, trial: Trial, alone: bool) -> bool:
        """Take in an iteration's window policy, and say whether it is the best of them. `alone`: there is no refit."""
        # While the model is far off, its plans vary widely, and a better one can come late.
        far_off = abs((trial.candidate.promised or 0.0) - trial.value) > 0.1 * abs(trial.value) + 3 * trial.stderr
        self.patience = LONG_PATIENCE if alone and far_off else PATIENCE
        self.done, self.sampled, self.stalled = self.done + 1, self.sampled + self.batch, self.stalled + 1
        self.batch = min(self.batch * GROWTH, LARGEST_BATCH)
        rise = 0.0 if self.top is None else trial.value - self.top
        # Behind a belief policy, only catching up at a fair rate is progress.
        if trial.gained or rise > max(3 * trial.stderr, -trial.lead / 5):
            self.gained_at, self.stalled = self.sampled, 0
        if best := trial.won or self.top is None or rise > trial.stderr:
            self.top = trial.value
        return best

    def verdict(self, rewarded: bool) -> str | None:
        """Stop once several iterations, which tripled the samples, have brought no gain."""
        needed = max(ENOUGH if rewarded else HOPELESS, min(3 * self.gained_at, self.gained_at + 20 * LARGEST_BATCH))
        if (
            self.stalled >= self.patience
            and self.sampled >= needed
            and not (self.blurred and self.batch < LARGEST_BATCH)
        ):
            return f"more sampling no longer helps ({self.stalled} iterations without a gain)"
        return None
