"""A simulator that needs memory. From the checkout: `basecamp learn examples.courier:make_env --env-arg length=3`.

A courier reads a parcel's label at the depot, walks down a corridor, and must then pick the door that the
label named. The right door pays 1, the wrong one -1, and each other step costs 0.02. Labels are sometimes
misread, so it can pay to read one again before setting out.
"""

from __future__ import annotations

from typing import Any

import gymnasium as gym
from gymnasium import spaces

READ, WALK, LEFT_DOOR, RIGHT_DOOR = range(4)
NO_LABEL = 0  # otherwise 1 for the left door and 2 for the right


class Courier(gym.Env[dict[str, int], int]):
    def __init__(self, length: int, misread: float) -> None:
        self.length, self.misread = length, misread
        self.action_space = spaces.Discrete(4)
        self.observation_space = spaces.Dict(label=spaces.Discrete(3), at_doors=spaces.Discrete(2))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, int], dict[str, Any]]:
        super().reset(seed=seed)  # seeds self.np_random: draw from that, and runs repeat
        self.position, self.door = 0, int(self.np_random.integers(2))
        return self._observe(reading=True), {}

    def step(self, action: int) -> tuple[dict[str, int], float, bool, bool, dict[str, Any]]:
        if action == WALK:
            self.position = min(self.position + 1, self.length)
        delivered = action in (LEFT_DOOR, RIGHT_DOOR) and self.position == self.length
        reward = (1.0 if action == LEFT_DOOR + self.door else -1.0) if delivered else -0.02
        return self._observe(reading=action == READ and self.position == 0), reward, delivered, False, {}

    def _observe(self, reading: bool) -> dict[str, int]:
        label = 1 + (self.door ^ (self.np_random.random() < self.misread)) if reading else NO_LABEL
        return {"label": label, "at_doors": int(self.position == self.length)}


def make_env(length: int = 2, misread: float = 0.05) -> gym.Env[dict[str, int], int]:
    return gym.wrappers.TimeLimit(Courier(length, misread), max_episode_steps=length + 10)
