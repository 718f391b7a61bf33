"""All that the learner may know about a problem without playing it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

LARGEST_REWARD = 1e100  # in size, so that sums of squared returns stay finite


@dataclass(frozen=True)
class Shape:
    """A problem's declared sizes.

    A step is written as one *symbol*, `action * observations + observation`. The observation from
    reset, if there is one, is step -1 and takes the made-up action `actions`.
    """

    actions: int
    observations: int  # includes `end`
    horizon: int
    discount: float
    time_varying: bool = False
    first_observation: bool = False
    terminates: bool = False
    step_cost: float = 1.0  # of one simulated step, in compiled steps. Declared, not timed, so runs repeat
    # Of a simulator whose observations are also read as parts: see `workers.spaces.sensor`.
    parts: list[int] = field(default_factory=list, hash=False)  # each one's number of values; 0 for a real number
    part_names: list[str] = field(default_factory=list, hash=False, repr=False)
    sees_rewards: bool = False  # the last part is the reward
    masks: bool = False  # an action that the mask forbids is replaced by one that it allows
    copies_state: bool = field(default=False, compare=False, repr=False)  # so episodes can branch: see `Cohort`
    learned_alphabet: bool = field(default=False, compare=False, repr=False)  # so symbols tell less than the parts

    @property
    def slow(self) -> bool:
        """Whether simulating a step costs more than learning from it, which makes samples precious."""
        return self.step_cost > 100

    @property
    def row_size(self) -> int:
        """The numbers in a sensor's row: the parts, the action, and any mask."""
        return len(self.parts) + 1 + self.actions * self.masks

    @property
    def symbols(self) -> int:
        return (self.actions + self.first_observation) * self.observations

    @property
    def end(self) -> int:
        """The observation recorded for a terminating step, or -1 if episodes never terminate."""
        return self.observations - 1 if self.terminates else -1

    @property
    def first_step(self) -> int:
        return -1 if self.first_observation else 0

    @property
    def padding(self) -> int:
        """The code that fills a block's column once its episode is over."""
        return 2 * self.symbols

    @property
    def code_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.padding)
