"""An environment that is of use only for compiling kernels: see `basecamp_dist.run.rehearsal`."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np


class StandIn(gymnasium.Env[Any, Any]):
    """The reading is a hidden level with some noise, and the reward is that level if the action is 1."""

    max_episode_steps = 10
    action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._level = self.np_random.normal()
        return self.step(0)[0], {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return self.np_random.normal(self._level, 1, 2).astype(np.float32), action * self._level, False, False, {}
