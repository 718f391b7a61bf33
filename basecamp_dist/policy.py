"""A learned policy, its file, and the agent that plays it."""

from __future__ import annotations

import math
import os
import random
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from pyarrow.fs import FileType

from basecamp_dist.loop.settings import whole
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from storage import files
from storage.errors import InputError
from storage.run_folder import MARK
from storage.schemas.formats import check_file
from storage.schemas.policy import POLICY
from workers.playing import Player, SavedController
from workers.policies.kinds import STORED_CLASSES
from workers.shape import Shape
from workers.spaces.numbering import OutsideSpace, show
from workers.spaces.sensor import NoMask, Sensor

FILE = "policy.zip"
_NOT_GIVEN: Any = object()  # None will not do as a default, since it is an observation: "no reading".


@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """Play it through `agent()`. Besides the methods, only `kind`, `horizon` and `discount` are public."""

    kind: str  # The name of the controller's kind, such as "window".
    controller: SavedController
    shape: Shape
    vocabulary: dict[str, Any]

    @property
    def run(self) -> str | None:
        """The folder of the run that it was loaded from, if any."""
        return vars(self).get("_run")

    @property
    def horizon(self) -> int:
        return self.shape.horizon

    @property
    def discount(self) -> float:
        return self.shape.discount

    def agent(self, seed: int | None = None) -> Agent:
        """A new player. Each holds one episode's memory. The seed matters only to a policy that draws its actions."""
        return Agent(self, None if seed is None else whole("seed", seed, 0))

    def save(self, location: str | os.PathLike[str]) -> None:
        """Write it to a path or an s3:// URI."""
        files.write_file(location, policy_bytes(self))

    def export(self, out: str | os.PathLike[str], format: str | None = None, **options: Any) -> dict[str, Any]:
        """Write it as a Python file, or as a graph: see `basecamp_dist.export`."""
        return dict(import_module("basecamp_dist").export(self, out, format, **options))  # which builds on this module

    def __repr__(self) -> str:
        return f"<{self.kind} policy for {self.horizon} steps>"


class Agent:
    """Takes indices for a tabular model, and the environment's own values for Gymnasium. Answers in kind."""

    def __init__(self, policy: Policy, seed: int | None = None) -> None:
        self._keys = random.Random(seed)
        self._vocabulary, self._shape = Vocabulary.of(policy.vocabulary), policy.shape
        self._sensor = Sensor(policy.vocabulary) if policy.shape.parts else None
        self._player = Player(policy.controller, policy.shape)
        self._unseen = policy.vocabulary.get("unseen_at_start", ())
        self._asked = self._played = -1  # the last action; a mask may have replaced the one that the player asked for

    def reset(self, observation: Any = _NOT_GIVEN, *, mask: Any = None) -> Any:
        """Begin an episode, and return its first action. A tabular model shows nothing before that."""
        if self._unseen and (observation is _NOT_GIVEN or observation is None):
            observation = {}
        if self._unseen and isinstance(observation, dict):
            observation = observation | dict.fromkeys(self._unseen, 0)
        if self._shape.first_observation and observation is _NOT_GIVEN:
            raise InputError("this policy needs the environment's first observation: call agent.reset(observation)")
        first = self._read(observation, -1, 0.0, mask) if self._shape.first_observation else -1
        key = self._keys.getrandbits(63)
        if self._sensor:
            self._sensor.start(key)
        return self._answer(self._player.start(0, first, key))

    def step(self, observation: Any, *, reward: Any = None, mask: Any = None) -> Any:
        """Take in what followed the last action, and return the next. What the policy does not need is ignored."""
        if self._asked < 0:
            raise InputError("call agent.reset() before agent.step()")
        reward = _seen_reward(reward) if self._shape.sees_rewards else 0.0
        return self._answer(self._player.step(self._asked, self._read(observation, self._played, reward, mask)))

    def _read(self, observation: Any, action: int, reward: float, mask: Any) -> int:
        if self._sensor is None:
            return self._vocabulary.observation_index(observation, reward)
        if self._sensor.masks not in (None, "part") and mask is None:
            raise InputError("this policy was learned with --masks: pass mask= to agent.reset and agent.step")
        try:
            symbol = self._sensor.read(observation, action, reward, mask)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"the observation {show(observation)} is outside the policy's space: {error}") from None
        self._player.lanes.rows[0] = self._sensor.row
        return symbol

    def _answer(self, action: int) -> Any:
        try:
            self._played = self._sensor.permitted(action) if self._sensor and self._sensor.masks else action
        except (NoMask, OutsideSpace) as error:
            raise InputError(str(error)) from None
        self._asked = action
        return self._vocabulary.action_value(self._played)


def _seen_reward(reward: Any) -> float:
    if reward is None:
        raise InputError("this policy was learned with --see-rewards: call agent.step(observation, reward=reward)")
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(number := np.asarray(reward, np.float64).item()):
            return number
    raise InputError(f"the reward must be a finite number, not {show(reward)}")


# The class for each record in storage/schemas/policy.py.
CLASSES = {"Policy": Policy, "Shape": Shape} | STORED_CLASSES


def policy_bytes(policy: Policy) -> bytes:
    return POLICY.dump(policy, CLASSES)


def load_policy(location: str | os.PathLike[str]) -> Policy:
    """Read a policy file, or a run's policy, from a path or an s3:// URI. Starts no Ray and unpickles nothing."""
    where = files.absolute(location)
    folder = where if files.kind(where) == FileType.Directory else None
    if folder and not files.exists(where := files.join(folder, FILE)):
        raise InputError(f"{os.fspath(location)} holds no {FILE}: it is not a run, or has no policy yet")
    check_file(where, POLICY.cap)
    policy: Policy = POLICY.load(files.read_file(where), CLASSES, where)
    if not files.is_uri(where) and os.path.basename(where) == FILE:
        folder = os.path.dirname(where)
    vars(policy)["_run"] = folder if folder and files.exists(files.join(folder, MARK)) else None
    return policy
