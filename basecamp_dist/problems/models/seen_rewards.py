"""A tabular model whose rewards are seen: each symbol is an observation and a range of rewards."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.spaces.numbering import Space

MOST_RANGES = 16


def reward_cuts(rewards: NDArray[np.float64], room: int) -> list[float]:
    """Where one range ends and the next begins. Each distinct reward has its own, if there is room for that many."""
    levels = np.unique(rewards)
    ranges = np.array_split(levels, max(min(len(levels), MOST_RANGES, room), 1))
    return [float(lower[-1] + higher[0]) / 2 for lower, higher in zip(ranges, ranges[1:], strict=False)]


@dataclass(frozen=True)
class Rewarded:
    observations: Space
    cuts: list[float]

    @property
    def size(self) -> int:
        return self.observations.size * (len(self.cuts) + 1)

    def symbol(self, observation: Any, reward: float) -> int:
        return self.observations.index(observation) * (len(self.cuts) + 1) + bisect.bisect_left(self.cuts, reward)

    def name(self, index: int) -> str:
        observation, level = divmod(index, len(self.cuts) + 1)
        above, below = f"{self.cuts[level - 1]:.3g} < " if level else "", self.cuts[level : level + 1]
        return f"{self.observations.name(observation)}, {above}reward" + "".join(f" ≤ {cut:.3g}" for cut in below)
