"""Symbols for a tabular model whose policy sees rewards: each is a pair of an observation and a reward bin."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.spaces.numbering import Space

MAX_REWARD_BINS = 16  # Each bin multiplies the number of symbols, so there are few.


def reward_cuts(rewards: NDArray[np.float64], room: int) -> list[float]:
    """Return the boundaries of at most `room` reward bins. Each distinct reward gets its own bin if they all fit."""
    levels = np.unique(rewards)
    ranges = np.array_split(levels, max(min(len(levels), MAX_REWARD_BINS, room), 1))
    return [float(lower[-1] + higher[0]) / 2 for lower, higher in zip(ranges, ranges[1:], strict=False)]


@dataclass(frozen=True)
class Rewarded:
    """The space of (observation, reward bin) pairs. `cuts` holds the boundaries between the bins."""

    observations: Space
    cuts: list[float]

    @property
    def size(self) -> int:
        return self.observations.size * (len(self.cuts) + 1)

    def symbol(self, observation: Any, reward: float) -> int:
        return self.observations.index(observation) * (len(self.cuts) + 1) + bisect.bisect_left(self.cuts, reward)

    def name(self, index: int) -> str:
        observation, level = divmod(index, len(self.cuts) + 1)
        lower = f"{self.cuts[level - 1]:.3g} < " if level else ""
        upper = f" ≤ {self.cuts[level]:.3g}" if level < len(self.cuts) else ""
        return f"{self.observations.name(observation)}, {lower}reward{upper}"
