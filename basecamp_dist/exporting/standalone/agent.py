import bisect
import math
import random
from typing import Any

import numpy as np


def parts(space: dict[str, Any], value: Any) -> list[tuple[dict[str, Any], Any]]:
    """The spaces within this one, each with its share of the value."""
    if space["type"] == "dict":
        items = [value[key] for key in space["keys"]]
    else:
        items = list(value) if space["type"] == "tuple" else np.ravel(value).tolist()
    return list(zip(space["parts"], items, strict=True))


def index(space: dict[str, Any], value: Any) -> int:
    """The number of a value. The parts of a space are its digits."""
    if space["type"] == "ignored":
        return 0
    if space["type"] == "discrete":
        number = np.asarray(getattr(value, "value", value)).item() - space["start"]
        if not (0 <= number < space["size"] and number == int(number)):
            raise ValueError(f"{value!r} is outside the policy's space")
        return int(number)
    if space["type"] == "bins":
        place = (value - space["low"]) * (space["size"] / (space["high"] - space["low"]))
        return int(min(max(place, 0), space["size"] - 1))
    if space["type"] == "hot":  # by how many 1s there are, and then by their places
        places = np.flatnonzero(value).tolist()
        fewer = sum(math.comb(np.size(value), ones) for ones in range(len(places)))
        return fewer + sum(math.comb(place, rank) for rank, place in enumerate(places, 1))
    number = 0
    for part, item in parts(space, value):
        number = number * size(part) + index(part, item)
    return number


def size(space: dict[str, Any]) -> int:
    if space["type"] == "hot":
        return sum(math.comb(math.prod(space["shape"]), ones) for ones in range(space["most"] + 1))
    return space.get("size") or math.prod(map(size, space.get("parts", ())))


def value_of(space: dict[str, Any], number: int, whole: type) -> Any:
    """The action that has this number."""
    if space["type"] == "discrete":
        return whole(number + space["start"])
    digits = np.unravel_index(number, list(map(size, space["parts"])))
    items = [value_of(part, int(digit), whole) for part, digit in zip(space["parts"], digits, strict=True)]
    if space["type"] == "dict":
        return dict(zip(space["keys"], items, strict=True))
    return tuple(items) if space["type"] == "tuple" else np.array(items, space["dtype"]).reshape(space["shape"])


def readings(space: dict[str, Any], value: Any) -> list[float]:
    """One number for each part."""
    if space["type"] in ("dict", "tuple"):
        return [number for part, item in parts(space, value) for number in readings(part, item)]
    if space["type"] == "integers":
        return [item - part["start"] for part, item in parts(space, value)]
    if space["type"] in ("discrete", "ignored"):
        return [index(space, value)] if space["type"] == "discrete" else []
    return list(np.reshape(value, math.prod(space["shape"])))


class BaseAgent:
    """Turns observations into symbols and rows of numbers for a player, and its choices into actions."""

    def __init__(self, problem: dict[str, Any], player: Any, seed: int | None) -> None:
        self.problem, self.player, self.keys = problem, player, random.Random(seed)
        self.asked = self.played = -1  # the last action; a mask may have replaced the one that the player asked for

    def reset(self, observation: Any = None, *, mask: Any = None) -> Any:
        """Begin an episode, and return its first action."""
        if unseen := self.problem.get("unseen_at_start"):
            observation = dict(observation or {}) | dict.fromkeys(unseen, 0)
        key = self.keys.getrandbits(63)
        self.player.start(key)
        self.asked, self.played, self.time, self.spare = size(self.problem["actions"]), -1, -1, random.Random(key)
        if self.problem["kind"] == "tabular":  # a model shows nothing before the first action
            return self.act(-1, np.zeros(0), None)
        return self.step(observation, reward=0.0, mask=mask)

    def step(self, observation: Any, *, reward: Any = None, mask: Any = None) -> Any:
        """Take in what followed the last action, and return the next."""
        problem = self.problem
        if self.asked < 0:
            raise ValueError("call reset() before step()")
        if reward is None and (problem.get("see_rewards") or "reward_cuts" in problem):
            raise ValueError("this policy sees rewards: call step(observation, reward=reward)")
        seen, row = index(problem["observations"], observation), np.zeros(0, np.float32)
        if "reward_cuts" in problem:
            seen = seen * (len(problem["reward_cuts"]) + 1) + bisect.bisect_left(problem["reward_cuts"], reward)
        if "parts" in problem:
            paid = [np.asarray(reward).item()] if problem["see_rewards"] else []
            row = np.array([*readings(problem["parts"], observation), *paid, self.played], np.float32)
            if not np.isfinite(row).all():
                raise ValueError(f"{observation!r} holds a number that is not finite")
            tree, node = problem["alphabet"], 0
            while tree["part"][node] >= 0:
                node = tree["left"][node] + (row.item(tree["part"][node]) > tree["cut"][node])
            seen = seen * tree["part"].count(-1) + tree["left"][node]
        return self.act(seen, row, self.allowed(observation, mask) if problem.get("masks") else None)

    def allowed(self, observation: Any, mask: Any) -> Any:
        """A mask has a flag for each action, or one for each value of each of an action's parts."""
        mask = observation["action_mask"] if self.problem["masks"] == "part" else mask
        if mask is None:
            raise ValueError("this policy obeys masks: pass mask= to reset and step")
        flags, sizes = (
            (np.hstack(mask) if isinstance(mask, tuple) else np.ravel(mask)) != 0,
            self.problem["action_sizes"],
        )
        if len(sizes) > 1 and len(flags) == sum(sizes):
            flags = np.all(np.meshgrid(*np.split(flags, np.cumsum(sizes)[:-1]), indexing="ij"), axis=0).ravel()
        if len(flags) != math.prod(sizes) or not flags.any():
            raise ValueError("the mask must have one flag for each action, and allow at least one")
        return flags

    def act(self, seen: int, row: Any, allowed: Any) -> Any:
        self.time += 1
        self.asked = self.played = int(self.player.choose(self.time, self.asked, seen, row, allowed))
        if allowed is not None and not allowed[self.asked]:
            self.played = int(self.spare.choice(np.flatnonzero(allowed)))
        return value_of(self.problem["actions"], self.played, np.int64 if self.problem.get("numpy_actions") else int)
