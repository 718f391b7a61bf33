"""A plant whose action has quantities and a switch. From the checkout: `basecamp learn examples.greenhouse:Greenhouse`.

Each of three bays has a heater, whose power can be set from 0 to 10 kW, and one thermal screen covers them all. A step
is an hour, and an episode is two days. The crop grows best at 20 °C and in the light, which the screen cuts off. Heat
reaches the air through pipes that take hours to warm up, and electricity costs three times as much in the evening.
The thermometers are noisy, and the pipes' temperature and the wind are not measured at all.

`growers_rule` is how it is run today, and docs/tutorial.md learns a policy that does better.
"""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

BEST_TEMPERATURE = 20.0
TOO_COLD = 16.0
LEAKS = np.array([0.10, 0.13, 0.16])  # The share of its excess heat that each bay loses in a calm hour.


class Greenhouse(gym.Env[dict[str, Any], dict[str, Any]]):
    def __init__(self, hours: int = 48) -> None:
        self.max_episode_steps = hours
        self.action_space = spaces.Dict(power=spaces.Box(0, 10, (3,)), screen=spaces.Discrete(2))
        temperatures, outside = spaces.Box(-np.inf, np.inf, (3,)), spaces.Box(-np.inf, np.inf, (1,))
        self.observation_space = spaces.Dict(temperature=temperatures, outside=outside, hour=spaces.Box(0, 23, (1,)))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        super().reset(seed=seed)
        self.hours, self.wind, self.weather = 0, self.np_random.random(), self.np_random.normal(6, 3)
        self.air, self.pipes = self.np_random.normal(17, 1, 3), np.full(3, 4.0)
        return self._observe(), {}

    def step(self, action: dict[str, Any]) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        hour, screened = self.hours % 24, action["screen"]
        light = max(np.sin((hour - 6) * np.pi / 12), 0) * (1 - 0.8 * screened)
        leaks = LEAKS * (1 + self.wind) * (1 - 0.4 * screened)
        self.pipes += 0.35 * (action["power"] - self.pipes)
        self.air += 0.35 * self.pipes + 1.5 * light - leaks * (self.air - self._outside())
        self.wind = min(max(self.wind + self.np_random.normal(0, 0.1), 0), 1)
        growth = (0.5 + light) * np.exp(-(((self.air - BEST_TEMPERATURE) / 3) ** 2)).sum()
        cost = (0.09 if 16 <= hour < 21 else 0.03) * action["power"].sum()
        self.hours += 1
        info = {"kwh": action["power"].sum(), "cold_hours": self.air.min() < TOO_COLD}
        return self._observe(), float(growth - cost), False, self.hours == self.max_episode_steps, info

    def _outside(self) -> float:
        return float(self.weather + 4 * np.sin((self.hours % 24 - 9) * np.pi / 12))

    def _observe(self) -> dict[str, Any]:
        readings = {"temperature": self.np_random.normal(self.air, 1), "outside": [self._outside()]}
        return {key: np.array(value, np.float32) for key, value in (readings | {"hour": [self.hours % 24]}).items()}


def growers_rule(seen: dict[str, Any]) -> dict[str, Any]:
    """A proportional thermostat for each bay, with the screen drawn at night."""
    power = np.clip(3 + 1.5 * (BEST_TEMPERATURE - seen["temperature"]), 0, 10)
    return {"power": power, "screen": int(not 7 <= seen["hour"][0] < 18)}
