"""A simulator whose observation is a dict of noisy readings. Learn it with: basecamp learn examples.pumps:Pumps"""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Pumps(gym.Env[dict[str, Any], int]):
    """Two pumps feed a town, and each may start to leak. Wait (0), or reseal the first (1) or the second (2).

    A leak lowers its pump's pressure a little, which one reading hardly shows. The weather has no bearing on anything.
    """

    max_episode_steps = 60
    action_space = spaces.Discrete(3)
    observation_space = spaces.Dict(
        pressure=spaces.Box(0, np.inf, (2,)),  # in pascals
        rain=spaces.Box(0, 1, (1,)),
        weekday=spaces.Discrete(7),
    )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        super().reset(seed=seed)
        self.leaking, self.day = [False, False], 0
        return self._readings(), {}

    def step(self, action: int) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        if action:
            self.leaking[action - 1] = False
        self.leaking = [leak or self.np_random.random() < 0.04 for leak in self.leaking]
        self.day += 1
        reward = 2.0 - sum(self.leaking) - 2.0 * bool(action)
        return self._readings(), reward, False, self.day == self.max_episode_steps, {}

    def _readings(self) -> dict[str, Any]:
        pressure = self.np_random.normal(400_000, 8000, 2) - 10_000 * np.array(self.leaking)
        rain = self.np_random.random(1, np.float32)
        return {"pressure": pressure.astype(np.float32), "rain": rain, "weekday": self.day % 7}
