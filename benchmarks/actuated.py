"""Small simulators whose actions have parts. Each has a `rule` that an owner might run.

    python -m benchmarks.actuated    what random play and each rule earn

No default was tuned on Crane or Kiln.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from benchmarks.plants import Plant, print_references, reals


class Bridges(Plant):
    """Twenty bridges decay unseen. Each year, three crews can each inspect one or repair one.

    An inspection shows a bridge's state, from 1 for sound to 3 for unsafe. The reading of any other bridge is 0.
    """

    max_episode_steps, COUNT, CREWS = 40, 20, 3
    action_space, observation_space = spaces.MultiDiscrete([3] * COUNT), spaces.MultiDiscrete([4] * COUNT)
    INSPECT, REPAIR = 1, 2

    def begin(self) -> None:
        self.decay, self.inspected = np.zeros(self.COUNT, int), np.zeros(self.COUNT, bool)

    def advance(self, action: Any) -> tuple[float, bool]:
        jobs = np.where(np.cumsum(action > 0) <= self.CREWS, action, 0)  # Jobs that find no crew are left undone.
        self.decay[jobs == self.REPAIR] = 0
        self.decay += self.np_random.random(self.COUNT) < np.array([0.04, 0.15, 0.0])[self.decay]
        self.inspected = jobs == self.INSPECT
        return -0.1 * self.inspected.sum() - 3.0 * (jobs == self.REPAIR).sum() - (self.decay == 2).sum(), False

    def read(self) -> Any:
        return (self.decay + 1) * self.inspected

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> Any:
        """Repair what was found worn, and inspect the others in turn."""
        jobs, waited = self.REPAIR * (seen > 1), notes.get("waited", np.zeros(self.COUNT))
        jobs[np.argsort(-waited, kind="stable")[: self.CREWS - np.count_nonzero(jobs)]] = self.INSPECT
        notes["waited"] = np.where(jobs, 0, waited + 1)
        return jobs


class Crane(Plant):
    """Keep a load over its mark, in a plane and in gusts. Forces act a step late, and only noisy positions show."""

    action_space, observation_space = spaces.Box(-1, 1, (2,)), reals(2)

    def begin(self) -> None:
        self.place, (self.speed, self.force) = self.np_random.normal(0, 3, 2), np.zeros((2, 2))

    def advance(self, action: Any) -> tuple[float, bool]:
        self.speed = 0.97 * self.speed + 0.2 * self.force + self.np_random.normal(0, 0.04, 2)
        self.place, self.force = self.place + self.speed, np.array(action, float)
        return -np.abs(self.place).sum() - 0.1 * self.force @ self.force, False

    def read(self) -> Any:
        return self.np_random.normal(self.place, 0.5).astype(np.float32)

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> Any:
        """A fixed-gain observer that knows the model, and proportional-derivative control."""
        place, speed, late, force = notes.get("state", (seen, 0.0, 0.0, 0.0))
        speed = 0.97 * speed + 0.2 * late
        surprise = seen - (place + speed)
        place, speed = place + speed + 0.33 * surprise, speed + 0.06 * surprise
        action = np.clip(-0.9 * place - 3.3 * speed - 0.6 * force, -1, 1)
        notes["state"] = place, speed, force, action
        return action


class Kiln(Plant):
    """A batch's ticket shows once. It names a temperature and one of three atmospheres, to be held for six steps."""

    max_episode_steps, BATCH = 42, 7
    action_space = spaces.Dict(atmosphere=spaces.Discrete(3), temperature=spaces.Box(600, 1400, ()))
    observation_space = spaces.Dict(atmosphere=spaces.Discrete(4), temperature=spaces.Box(0, 1400, ()))

    def begin(self) -> None:
        self.atmosphere, self.temperature = self.np_random.integers(3), self.np_random.uniform(700, 1300)

    def advance(self, action: Any) -> tuple[float, bool]:
        if self.time % self.BATCH == 0:
            self.begin()
            return 0.0, False
        return (action["atmosphere"] == self.atmosphere) - abs(action["temperature"] - self.temperature) / 300, False

    def read(self) -> Any:
        shows = self.time % self.BATCH == 0
        return {"atmosphere": shows * (self.atmosphere + 1), "temperature": np.array(shows * self.temperature, "f4")}

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> Any:
        """Keep the ticket, which is optimal."""
        if seen["atmosphere"]:
            notes.update(atmosphere=seen["atmosphere"] - 1, temperature=seen["temperature"])
        return notes


class Safe(Plant):
    """A lock whose action is two dials. A wrong pair jams it, which its one noisy gauge shows. Only opening it pays."""

    max_episode_steps = 8
    action_space, observation_space = spaces.MultiDiscrete([6, 6]), reals(1)
    CODE = np.random.default_rng(0).integers(6, size=(max_episode_steps, 2))

    def begin(self) -> None:
        self.jammed = False

    def advance(self, action: Any) -> tuple[float, bool]:
        self.jammed |= bool((action != self.CODE[self.time - 1]).any())
        return self.time == self.max_episode_steps and not self.jammed, False

    def read(self) -> Any:
        return self.np_random.normal(6 * self.jammed, 1, 1).astype(np.float32)

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> Any:
        return self.CODE[self.time]


if __name__ == "__main__":
    print_references([Bridges, Crane, Kiln, Safe])
