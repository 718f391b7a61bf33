import bisect
import math
import random
import warnings
from typing import Any

import numpy as np

from storage.readings import FLOAT32_MAX, INFINITE, LARGEST, MISSING
from workers.spaces.actions import ActionParts
from workers.spaces.mask_forms import BadMask, MaskForm

NOT_GIVEN: Any = object()  # None will not do as a default, since it is an observation: "no reading".


def is_missing(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)) and not value.ndim:
        value = value.item()
    return value is None or (isinstance(value, float) and math.isnan(value))


def numbers(value: Any, cells: int) -> Any:
    """The readings of a Discrete or an array, with NaN for each that is missing."""
    if is_missing(value):
        return np.full(cells, np.nan)
    return np.array([getattr(item, "value", item) for item in np.ravel(value).tolist()], float).reshape(cells)


def parts(space: dict[str, Any], value: Any) -> list[tuple[dict[str, Any], Any]]:
    """Pair each of a composite space's subspaces with its part of the value."""
    if is_missing(value):
        items = [None] * len(space["parts"])
    elif space["type"] == "dict":
        items = [value[key] for key in space["keys"]]
    else:
        items = list(value) if space["type"] == "tuple" else np.ravel(value).tolist()
    return list(zip(space["parts"], items, strict=True))


def index(space: dict[str, Any], value: Any, lenient: bool) -> int:
    """Return the index of a value, or of the nearest value that has one.

    The parts of a composite space are the digits of a mixed-radix number. Unless `lenient` is set, a finite number
    outside a Discrete space is an error.
    """
    if space["type"] == "ignored":
        return 0
    if "parts" in space:
        number, lenient = 0, lenient or space["type"] == "box" or space.get("dtype", "").startswith("float")
        for part, item in parts(space, value):
            number = number * size(part) + index(part, item, lenient)
        return number
    cells = numbers(value, math.prod(space.get("shape", ())))
    if np.isnan(cells).any() and not (cells > 0.5).any():
        return size(space) - 1 if space.get("missing") else 0
    if space["type"] == "hot":  # These are ordered by how many 1s there are, and then by their places.
        places = sorted(int(at) for at in np.argsort(-cells, kind="stable")[: space["most"]] if cells[at] > 0.5)
        fewer = sum(math.comb(len(cells), ones) for ones in range(len(places)))
        return fewer + sum(math.comb(place, rank) for rank, place in enumerate(places, 1))
    if space["type"] == "bins":
        place = (cells.item() - space["low"]) * (space["size"] / (space["high"] - space["low"]))
    else:
        place = cells.item() - space["start"]
        if not (lenient or abs(place) > FLOAT32_MAX or (0 <= place < space["size"] and place.is_integer())):
            raise ValueError(f"{value!r} is outside the policy's space")
        place += 0.5
    return int(min(max(place, 0), space["size"] - 1))


def size(space: dict[str, Any]) -> int:
    missing = bool(space.get("missing"))
    if space["type"] == "menu":
        return len(space["rows"])
    if space["type"] == "hot":
        return sum(math.comb(math.prod(space["shape"]), ones) for ones in range(space["most"] + 1)) + missing
    return (space.get("size") or math.prod(map(size, space.get("parts", ())))) + missing


def value_of(space: dict[str, Any], number: int, integer_type: type) -> Any:
    """Return the action that has this index. `integer_type` is the type of a Discrete action."""
    if space["type"] == "discrete":
        return integer_type(number + space["start"])
    digits = np.unravel_index(number, list(map(size, space["parts"])))
    items = [value_of(part, int(digit), integer_type) for part, digit in zip(space["parts"], digits, strict=True)]
    if space["type"] == "dict":
        return dict(zip(space["keys"], items, strict=True))
    return tuple(items) if space["type"] == "tuple" else np.array(items, space["dtype"]).reshape(space["shape"])


def readings(space: dict[str, Any], value: Any) -> list[float]:
    """Flatten an observation to one number for each part."""
    if "parts" in space:
        return [number for part, item in parts(space, value) for number in readings(part, item)]
    if space["type"] == "ignored":
        return []
    return list(numbers(value, math.prod(space.get("shape", ()))) - space.get("start", 0))


def marked(given: list[float]) -> Any:
    """A row in single precision, with markers for the readings that are missing or infinite."""
    row = np.array(given, float)
    row = np.where(np.abs(row) > FLOAT32_MAX, np.copysign(INFINITE, row), np.clip(row, -LARGEST, LARGEST))
    return np.where(np.isnan(row), MISSING, row).astype(np.float32)


class BaseAgent:
    """Turns observations into symbols and rows of numbers for a player, and its choices into actions."""

    def __init__(self, problem: dict[str, Any], player: Any, seed: int | None) -> None:
        self.problem, self.player, self.keys = problem, player, random.Random(seed)
        # These are the last action as the player chose it, and as it was played after any mask.
        self.asked = self.played = -1
        self.has_warned = False
        self.integer_type = np.int64 if problem.get("numpy_actions") else int
        has_parts = problem["actions"]["type"] == "menu"
        self.action_parts = ActionParts(problem["actions"], self.integer_type) if has_parts else None

    def reset(self, observation: Any = NOT_GIVEN, *, mask: Any = None) -> Any:
        """Begin an episode, and return its first action."""
        if unseen := self.problem.get("unseen_at_start"):
            observation = ({} if observation is NOT_GIVEN else dict(observation or {})) | dict.fromkeys(unseen, 0)
        if observation is NOT_GIVEN and self.problem["kind"] != "tabular":
            raise ValueError("this policy needs the environment's first observation: call reset(observation)")
        key = self.keys.getrandbits(63)
        self.player.start(key)
        self.asked, self.played, self.time, self.mask_rng = size(self.problem["actions"]), -1, -1, random.Random(key)
        self.vector: Any = np.zeros(len(self.action_parts.names) if self.action_parts else 0, np.float32)
        if self.problem["kind"] == "tabular":  # A tabular model gives no observation before the first action.
            return self.act(-1, np.zeros(0), None)
        return self.step(observation, reward=0.0, mask=mask)

    def step(self, observation: Any, *, reward: Any = None, mask: Any = None, played: Any = None) -> Any:
        """Take in what followed the last action, and return the next. Give `played` if that action was overridden."""
        problem = self.problem
        if self.asked < 0:
            raise ValueError("call reset() before step()")
        if reward is None and (problem.get("see_rewards") or "reward_cuts" in problem):
            raise ValueError("this policy sees rewards: call step(observation, reward=reward)")
        if problem["kind"] == "tabular" and not np.isfinite(numbers(observation, 1)).all():
            raise ValueError(f"{observation!r} is outside the policy's space")
        if reward is not None and not np.isfinite(reward) and (problem.get("see_rewards") or "reward_cuts" in problem):
            raise ValueError(f"the reward must be a finite number, not {reward!r}")
        if played is not None:
            self.override(played)
        seen, row = index(problem["observations"], observation, problem.get("lenient", False)), np.zeros(0, np.float32)
        if "reward_cuts" in problem:
            seen = seen * (len(problem["reward_cuts"]) + 1) + bisect.bisect_left(problem["reward_cuts"], reward)
        if "parts" in problem:
            seen_reward = [np.asarray(reward).item()] if problem["see_rewards"] else []
            row = marked([*readings(problem["parts"], observation), *seen_reward, self.played])
            tree, node = problem["alphabet"], 0
            while tree["part"][node] >= 0:
                node = tree["left"][node] + (row.item(tree["part"][node]) > tree["cut"][node])
            seen = seen * tree["part"].count(-1) + tree["left"][node]
        return self.act(seen, row, self.allowed(observation, mask) if problem.get("masks") else None)

    def override(self, played: Any) -> None:
        """Remember this action in place of the last one, unless it is the same."""
        space = self.problem["actions"]
        try:
            if self.action_parts:
                if ((vector := self.action_parts.vector_of(played)) != self.vector).any():
                    self.asked = self.played = self.action_parts.nearest(vector)
                    self.vector = vector
            elif not np.isfinite(readings(space, played)).all():
                raise ValueError("it is no finite number")
            elif (number := index(space, played, False)) != self.played:
                self.asked = self.played = number
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"played={played!r} is outside the action space: {error}") from None

    def allowed(self, observation: Any, mask: Any) -> Any:
        """Return a flag for each action, which is true if the mask allows it."""
        if self.problem["masks"] == "part":
            mask = None if is_missing(observation) else observation["action_mask"]
        if mask is None:
            raise ValueError("this policy obeys masks: pass mask= to reset and step, or give one in the observation")
        try:
            flags = MaskForm(self.problem["actions"]).allowed(mask)
        except BadMask as error:
            raise ValueError(f"the mask {mask!r} {error}") from None
        if not (self.action_parts or flags.any()):
            raise ValueError("the mask allows no action")
        return flags

    def act(self, seen: int, row: Any, allowed: Any) -> Any:
        self.time += 1
        horizon = self.problem["horizon"]  # It is 0 for an ongoing process.
        if 0 < horizon < self.time and not self.has_warned:
            self.has_warned = True
            warnings.warn(f"the agent has passed the {horizon} steps that its policy was learned for", stacklevel=3)
        stage = self.time if self.time < horizon else 0  # Past the horizon, it plans as at the start.
        if self.action_parts:
            return self.act_with_parts(self.action_parts, stage, seen, row, allowed)
        self.asked = self.played = int(self.player.choose(self.time, stage, self.asked, seen, row, allowed))
        if allowed is not None and not allowed[self.asked]:
            self.played = int(self.mask_rng.choice(np.flatnonzero(allowed)))
        return value_of(self.problem["actions"], self.played, self.integer_type)

    def act_with_parts(self, action_parts: "ActionParts", stage: int, seen: int, row: Any, allowed: Any) -> Any:
        """The player gives either a vector, which counts as the index 0, or the index of one on the menu."""
        row = np.concatenate([row, [] if allowed is None else allowed, self.vector]).astype(np.float32)
        choice = self.player.choose(self.time, stage, self.asked, seen, row, None)
        self.asked = self.played = 0 if np.ndim(choice) else int(choice)
        self.vector = choice if np.ndim(choice) else action_parts.menu[self.asked]
        if allowed is not None:
            try:
                self.vector = action_parts.permitted(self.vector[None], allowed[None])[0]
            except LookupError as error:
                raise ValueError(f"the mask allows no value of {error.args[0]}") from None
        return action_parts.native(self.vector)
