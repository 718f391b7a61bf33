"""Compares a policy with random play and with the upper bound, using their confidence intervals."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

ROUNDING = 1e-9  # Values that differ by less than this share are equal.


class Range(NamedTuple):
    low: float
    high: float


class Standing(NamedTuple):
    """The policy is better or worse than random play only if their 95% intervals do not overlap."""

    policy: Range
    random: Range
    bound: float | None

    @property
    def lead(self) -> Range:
        """How much more than random play the policy earns."""
        return Range(self.policy.low - self.random.high, self.policy.high - self.random.low)

    @property
    def verdict(self) -> Literal["better", "worse", "undecided"]:
        rounding = ROUNDING * max(map(abs, (*self.random, self.bound or 0.0)))
        if self.lead.low > rounding:
            return "better"
        return "worse" if self.lead.high < -rounding else "undecided"

    @property
    def percent_of_the_way(self) -> Range | None:
        """The share of the gap between random play and the bound that the policy closes, rounded outward to whole
        percents.

        It is None unless the bound is above random play.
        """
        if self.bound is None or self.bound - self.random.high <= ROUNDING * abs(self.bound):
            return None
        low = 100 * self.lead.low / (self.bound - self.random.high)
        high = 100 * self.lead.high / (self.bound - self.random.low)
        return Range(math.floor(min(low + ROUNDING, 100)), math.ceil(min(high - ROUNDING, 100)))
