"""A learned policy, its file, and the agent that plays it."""

from __future__ import annotations

import math
import os
import random
import warnings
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
from storage.run_folder import RUN_FILE
from storage.schemas.formats import check_file
from storage.schemas.policy import POLICY
from workers.playing import Player, SavedController
from workers.policies.kinds import STORED_CLASSES
from workers.shape import Shape
from workers.spaces.natives import strict_actions
from workers.spaces.numbering import OutsideSpace, show
from workers.spaces.sensor import NoMask, Sensor

FILE = "policy.zip"
_NOT_GIVEN: Any = object()  # None will not do as a default, since it is an observation: "no reading".


@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """A learned policy, which is played through `agent()`.

    Besides the methods, only `kind`, `horizon`, `discount` and `ongoing` are public.
    """

    kind: str  # The name of the controller's kind, such as "window".
    controller: SavedController
    shape: Shape
    vocabulary: dict[str, Any]  # It maps the problem's actions and observations to indices: see `Vocabulary`.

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

    @property
    def ongoing(self) -> bool:
        """Whether it was learned for a process without an end, so that it may play past its horizon."""
        return self.shape.ongoing

    def agent(self, seed: int | None = None) -> Agent:
        """Make an agent, which plays one episode at a time. The seed matters only to a stochastic policy."""
        return Agent(self, None if seed is None else whole("seed", seed, 0))

    def save(self, location: str | os.PathLike[str]) -> None:
        """Write the policy to a path or an s3:// URI."""
        files.write_file(location, policy_bytes(self))

    def export(self, out: str | os.PathLike[str], format: str | None = None, **options: Any) -> dict[str, Any]:
        """Write the policy as a Python file, or as a graph: see `basecamp_dist.export`."""
        # The import is late, because the exporting code imports this module.
        return dict(import_module("basecamp_dist").export(self, out, format, **options))

    def __repr__(self) -> str:
        return f"<{self.kind} policy for {'an ongoing process' if self.ongoing else f'{self.horizon} steps'}>"


class Agent:
    """Plays a policy step by step, and holds its memory of the current episode.

    Observations and actions are indices for a tabular model, and the environment's own values for a simulator. An
    agent can be pickled or deep-copied in the middle of an episode, and the copy goes on from there.
    """

    def __init__(self, policy: Policy, seed: int | None = None, *, warns: bool = True) -> None:
        self._episode_keys = random.Random(seed)
        self._vocabulary, self._shape = Vocabulary.of(policy.vocabulary), policy.shape
        self._sensor = Sensor(policy.vocabulary) if policy.shape.parts else None
        self._player = Player(policy.controller, policy.shape)
        self._unseen_at_start = policy.vocabulary.get("unseen_at_start", ())
        # The policy's last choice, and the action that was played. They differ if the mask forbade the choice.
        self._chosen_action = self._played_action = -1
        self._actions, self._steps = strict_actions(policy.vocabulary), 0
        self._warn_after = policy.horizon if warns and not policy.ongoing else math.inf

    def reset(self, observation: Any = _NOT_GIVEN, *, mask: Any = None) -> Any:
        """Begin an episode, and return its first action. A tabular model has no observation to pass here."""
        if self._unseen_at_start and (observation is _NOT_GIVEN or observation is None):
            observation = {}
        if self._unseen_at_start and isinstance(observation, dict):
            observation = observation | dict.fromkeys(self._unseen_at_start, 0)
        if self._shape.first_observation and observation is _NOT_GIVEN:
            raise InputError("this policy needs the environment's first observation: call agent.reset(observation)")
        first = self._observe(observation, -1, 0.0, mask) if self._shape.first_observation else -1
        key, self._steps = self._episode_keys.getrandbits(63), 0
        if self._sensor:
            self._sensor.start(key)
        return self._action_to_play(self._player.start(0, first, key))

    def step(self, observation: Any, *, reward: Any = None, mask: Any = None, played: Any = None) -> Any:
        """Take the observation that followed the last action, and return the next action.

        `reward` and `mask` are ignored by a policy that was learned without them. If an operator overrode the last
        action, pass the one that was played as `played`.
        """
        if self._chosen_action < 0:
            raise InputError("call agent.reset() before agent.step()")
        reward = _seen_reward(reward) if self._shape.sees_rewards else 0.0
        if played is not None:
            self._override(played)
        self._steps += 1
        if self._steps > self._warn_after:
            self._warn_after = math.inf
            warnings.warn(
                f"the agent has passed the {self._shape.horizon} steps that its policy was learned for, and may do "
                "badly from here on. Learn with --ongoing for a process that has no end",
                stacklevel=2,
            )
        return self._action_to_play(
            self._player.step(self._chosen_action, self._observe(observation, self._played_action, reward, mask))
        )

    def _override(self, played: Any) -> None:
        """Remember this action in place of the last one, unless it is the same."""
        try:
            if self._sensor and (parts := self._sensor.action_parts):
                vector, remembered = parts.vector_of(played), self._sensor.row[-self._shape.action_size :]
                if (vector != remembered).any():  # A policy that knows only the menu takes it for the nearest there.
                    self._chosen_action = self._played_action = parts.nearest(vector)
                    remembered[:] = vector
            elif (index := self._actions.index(played)) != self._played_action:
                self._chosen_action = self._played_action = index
        except ValueError as error:
            raise InputError(f"played={show(played)} is outside the action space: {error}") from None

    def _observe(self, observation: Any, action: int, reward: float, mask: Any) -> int:
        """Return the observation's index, and hand its parts to the policy if it reads them."""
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

    def _action_to_play(self, action: int) -> Any:
        """Replace the action if the mask forbids it, and return it as the environment takes it."""
        sensor = self._sensor
        try:
            if sensor and sensor.action_parts:
                vector = sensor.permitted_parts(action, self._player.lanes.vectors[0])
                self._chosen_action = self._played_action = max(action, 0)
                return sensor.action_parts.native(vector)
            self._played_action = sensor.permitted(action) if sensor and sensor.masks else action
        except (NoMask, OutsideSpace) as error:
            raise InputError(str(error)) from None
        self._chosen_action = action
        return self._vocabulary.action_value(self._played_action)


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
    vars(policy)["_run"] = folder if folder and files.exists(files.join(folder, RUN_FILE)) else None
    return policy
