"""All that the learner may know about a problem without playing it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from workers.spaces.actions import ActionParts

LARGEST_REWARD = 1e100  # Rewards are limited to this absolute value, so that sums of squared returns stay finite.
SLOW_STEP_COST = 100  # Above this many table steps, simulating a step costs more than learning from it.


@dataclass(frozen=True)
class Shape:
    """A problem's declared sizes.

    A step is written as one *symbol*, `action * observations + observation`. If reset gives an observation, that counts
    as step -1, with a dummy action whose index is `actions`.

    Some simulators also give each observation as a vector of numbers, which are called its *parts*. See
    `workers.spaces.sensor`.
    """

    actions: int
    observations: int  # This count includes `end`.
    horizon: int
    discount: float
    time_varying: bool = False  # Whether the dynamics depend on the step's number.
    first_observation: bool = False  # Whether reset gives an observation.
    terminates: bool = False  # Whether an episode can end before the horizon.
    # The cost of simulating one step, in *table steps*. A table step is the time of one step of the tabular kernel, and
    # is the unit of every cost in a run. Costs are declared and never timed, so that runs repeat exactly.
    step_cost: float = 1.0
    # The number of values of each part, or 0 for a real number. The list is empty if the simulator has no parts.
    parts: list[int] = field(default_factory=list, hash=False)
    part_names: list[str] = field(default_factory=list, hash=False, repr=False)
    sees_rewards: bool = False  # Whether the policy observes the reward, as the last part.
    masks: bool = False  # Whether there is an action mask. A forbidden action is then replaced by an allowed one.
    # Whether hidden states can be copied, so that episodes can be forked. See `workers.work.ForkableEpisodes`.
    copies_state: bool = field(default=False, compare=False, repr=False)
    # Whether observations are numbered by a learned tree, so that a symbol tells less than the parts do.
    learned_alphabet: bool = field(default=False, compare=False, repr=False)
    # The description of an action that has parts. `actions` then counts only its menu: see `workers.spaces.actions`.
    action_space: dict[str, Any] | None = field(default=None, hash=False, repr=False)
    # Whether the process has no end, so that an episode is only a stretch of it and policies must have no clock.
    ongoing: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "action_parts"}

    @cached_property
    def action_parts(self) -> ActionParts:
        """An action that is only an index counts as one categorical part."""
        index = {"type": "discrete", "size": self.actions, "start": 0}
        return ActionParts(self.action_space or {"space": index, "max_active": None, "rows": []})

    @property
    def action_columns(self) -> range:
        """The columns of a row that hold each of `action_parts`, as it was just played."""
        if self.action_size:
            return range(self.row_size - self.action_size, self.row_size)
        return range(len(self.parts), len(self.parts) + 1)

    @property
    def action_size(self) -> int:
        """The number of the action's parts, or 0 if an action is only an index."""
        return len(self.action_space["rows"][0]) if self.action_space else 0

    @property
    def menu_is_partial(self) -> bool:
        """Whether some actions have no index."""
        return self.action_parts.combinations > self.actions

    def describe_actions(self) -> str:
        if self.action_size:
            return f"actions with {self.action_size:,} part{'s' * (self.action_size > 1)}"
        return f"{self.actions} action{'s' * (self.actions > 1)}"

    @property
    def mask_size(self) -> int:
        """A mask has a flag for each action, or if they have parts, for each value of each categorical part."""
        if not self.masks:
            return 0
        return int(self.action_parts.sizes.sum()) if self.action_space else self.actions

    @property
    def slow(self) -> bool:
        """Whether simulating a step costs more than learning from it, which makes samples precious."""
        return self.step_cost > SLOW_STEP_COST

    @property
    def row_size(self) -> int:
        """The length of a sensor's row, which holds the parts, the action's index, any mask, and the action's parts."""
        return len(self.parts) + 1 + self.mask_size + self.action_size

    @property
    def clock_horizon(self) -> int:
        """The horizon that a policy may count down to, or 0 if it must have no clock."""
        return 0 if self.ongoing else self.horizon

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
