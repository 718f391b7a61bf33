"""Small simulators whose observations have parts. Each has a `rule` that knows its model, and need not be optimal.

    python -m benchmarks.plants    what random play and each rule earn

No default was tuned on Heater, Patrol or Tanks.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray


def reals(count: int) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (count,))


class Plant(gym.Env[Any, Any]):
    max_episode_steps = 100

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.time = 0
        self.begin()
        return self.read(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.time += 1
        reward, over = self.advance(action)
        return self.read(), float(reward), over, self.time >= self.max_episode_steps, {}

    def begin(self) -> None:
        raise NotImplementedError

    def advance(self, action: Any) -> tuple[float, bool]:
        raise NotImplementedError

    def read(self) -> Any:
        raise NotImplementedError

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> Any:
        """`notes` is its memory, and starts each episode empty."""
        raise NotImplementedError


class Gauges(Plant):
    """Name the hidden regime. Three of 40 gauges hint at it, and their scales differ by ten orders of magnitude."""

    action_space, observation_space = spaces.Discrete(3), reals(40)
    SCALES, TELLING, STAY = np.logspace(-5, 5, 40), [7, 21, 33], 0.94

    def begin(self) -> None:
        self.regime = int(self.np_random.integers(3))

    def advance(self, action: int) -> tuple[float, bool]:
        right = action == self.regime
        if self.np_random.random() > self.STAY:
            self.begin()
        return right, False

    def read(self) -> NDArray[np.float32]:
        gauges = self.np_random.standard_normal(40)
        gauges[self.TELLING[self.regime]] += 1
        return ((gauges + 5) * self.SCALES).astype(np.float32)

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        prior = self.STAY * notes.get("belief", 1 / 3) + (1 - self.STAY) / 3
        belief = prior * np.exp((seen / self.SCALES)[self.TELLING])
        notes["belief"] = belief / belief.sum()
        return int(belief.argmax())


class Evidence(Plant):
    """Wait at a small cost, or say which way four of twelve channels lean. One reading says very little."""

    action_space, observation_space = spaces.Discrete(3), reals(12)
    max_episode_steps = 60

    def begin(self) -> None:
        self.side = int(self.np_random.integers(2))

    def advance(self, action: int) -> tuple[float, bool]:
        return (-0.01, False) if action == 2 else (1 if action == self.side else -1, True)

    def read(self) -> NDArray[np.float32]:
        channels = self.np_random.standard_normal(12, np.float32)
        channels[::3] += 0.3 * self.side - 0.15
        return channels

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        odds = notes["odds"] = notes.get("odds", 0) + 0.3 * seen[::3].sum()
        return int(odds > 0) if abs(odds) > 3 or self.time == self.max_episode_steps - 1 else 2


class Queues(Plant):
    """Send each job to one of four servers, of which an unknown one is slow. Every waiting job costs."""

    action_space, observation_space = spaces.Discrete(4), spaces.MultiDiscrete([101] * 4)

    def begin(self) -> None:
        self.waiting, self.speeds = np.zeros(4, int), self.np_random.permutation([0.05, 0.4, 0.4, 0.4])

    def advance(self, action: int) -> tuple[float, bool]:
        self.waiting[action] += 1
        self.waiting = np.maximum(self.waiting - (self.np_random.random(4) < self.speeds), 0)
        return -0.1 * self.waiting.sum(), False

    def read(self) -> NDArray[np.int64]:
        return self.waiting.copy()

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        before = notes.get("sent", seen)
        notes["odds"] = notes.get("odds", 0) + (before > 0) * np.log(np.where(seen < before, 0.05 / 0.4, 0.95 / 0.6))
        slow = np.exp(notes["odds"]) / np.exp(notes["odds"]).sum()
        action = int(((seen + 1) * (slow / 0.05 + (1 - slow) / 0.4)).argmin())
        notes["sent"] = seen + (np.arange(4) == action)
        return action


class Markets(Plant):
    """One of four markets pays more often, and now and then another takes over. Only rewards tell: --see-rewards."""

    action_space, observation_space = spaces.Discrete(4), spaces.Discrete(1)
    STAY = 0.96

    def begin(self) -> None:
        self.best = int(self.np_random.integers(4))

    def advance(self, action: int) -> tuple[float, bool]:
        paid = self.np_random.random() < (0.8 if action == self.best else 0.3)
        if self.np_random.random() > self.STAY:
            self.begin()
        return paid, False

    def read(self) -> int:
        return 0

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        chance = np.where(np.arange(4) == notes.get("action"), 0.8, 0.3)
        belief = notes.get("belief", 1) * (chance if reward else 1 - chance)
        notes["belief"] = self.STAY * belief / belief.sum() + (1 - self.STAY) / 4
        notes["action"] = int(belief.argmax())
        return int(notes["action"])


class Heater(Plant):
    """Hold a room at a target, with a noisy thermometer, heat that arrives three steps late, and a hidden draught."""

    action_space, observation_space = spaces.Discrete(3), spaces.Dict(room=reals(1), target=reals(1), street=reals(3))

    def begin(self) -> None:
        self.room, self.target, self.draught = self.np_random.uniform([16, 18, 0.2], [24, 22, 0.8])
        self.coming = [0.5] * 3

    def advance(self, action: int) -> tuple[float, bool]:
        self.coming.append(action / 2)
        self.room += self.coming.pop(0) - self.draught + 0.1 * self.np_random.standard_normal()
        return -min(abs(self.room - self.target), 5), False

    def read(self) -> dict[str, NDArray[np.float32]]:
        noise = self.np_random.standard_normal(4, np.float32)
        return {"room": noise[:1] / 2 + float(self.room), "target": np.full(1, self.target, "f4"), "street": noise[1:]}

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        room, draught, coming = notes.get("estimate", (seen["room"][0], 0.5, [0.5] * 3))
        surprise = seen["room"][0] - room
        room, draught = room + 0.35 * surprise, draught - 0.04 * surprise
        action = int(np.clip(round(2 * (seen["target"][0] - room - sum(coming) + 4 * draught)), 0, 2))
        notes["estimate"] = room + coming[0] - draught, draught, [*coming[1:], action / 2]
        return action


class Patrol(Plant):
    """A faint signal in the first five steps tells which of two gates to close, 25 steps later."""

    action_space, observation_space = spaces.Discrete(2), spaces.Dict(radio=reals(6), post=spaces.Discrete(31))
    max_episode_steps = 30

    def begin(self) -> None:
        self.gate = int(self.np_random.integers(2))

    def advance(self, action: int) -> tuple[float, bool]:
        last = self.time == self.max_episode_steps
        return last and action == self.gate, last

    def read(self) -> dict[str, Any]:
        radio = self.np_random.standard_normal(6, np.float32)
        radio[2] += (self.time < 5) * (2 * self.gate - 1)
        return {"radio": radio, "post": self.time}

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        notes["heard"] = notes.get("heard", 0) + (seen["post"] < 5) * seen["radio"][2]
        return int(notes["heard"] > 0)


class Tanks(Plant):
    """Five tanks leak at hidden rates, and their floats are noisy. Refill one or none. An empty tank costs."""

    action_space, observation_space = spaces.Discrete(6), reals(5)

    def begin(self) -> None:
        self.levels, self.leaks = self.np_random.uniform(0.3, 1, 5), self.np_random.uniform(0.02, 0.12, 5)

    def advance(self, action: int) -> tuple[float, bool]:
        self.levels = np.maximum(np.where(np.arange(5) == action, 1, self.levels) - self.leaks, 0)
        return -float(action < 5) - 3 * np.count_nonzero(self.levels == 0), False

    def read(self) -> NDArray[np.float32]:
        return (self.levels + 0.1 * self.np_random.standard_normal(5)).astype(np.float32)

    def rule(self, seen: Any, reward: float, notes: dict[str, Any]) -> int:
        levels = 0.6 * notes.get("levels", seen) + 0.4 * seen
        action = int(levels.argmin()) if levels.min() < 0.24 else 5
        notes["levels"] = np.where(np.arange(5) == action, 1, levels) - 0.07
        return action


PLANTS = Gauges, Evidence, Queues, Markets, Heater, Patrol, Tanks


def earned(plant: Plant, by_rule: bool, seed: int) -> float:
    seen, reward, total, over, cut = plant.reset(seed=seed)[0], 0.0, 0.0, False, False
    notes: dict[str, Any] = {}
    while not (over or cut):
        action = plant.rule(seen, reward, notes) if by_rule else plant.action_space.sample()
        seen, reward, over, cut, _ = plant.step(action)
        total += reward
    return total


def print_references(plants: Iterable[type[Plant]]) -> None:
    for make in plants:
        plant = make()
        plant.action_space.seed(0)
        totals = np.array([[earned(plant, by_rule, seed) for seed in range(1000)] for by_rule in (False, True)])
        random, rule = (f"{each.mean():.4g} ± {each.std() / len(each) ** 0.5:.2g}" for each in totals)
        print(f"{make.__name__}: random play {random}, its rule {rule}")


if __name__ == "__main__":
    print_references(PLANTS)
