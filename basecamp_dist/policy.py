"""A learned policy, its file, and the agent that plays it."""

from __future__ import annotations

import os
import random
from dataclasses import dataclass
from typing import Any

from pyarrow.fs import FileType

from basecamp_dist.loop.settings import whole
from basecamp_dist.problems.vocabulary import Vocabulary
from storage import files
from storage.errors import InputError
from storage.schemas.formats import check_file
from storage.schemas.policy import POLICY
from workers.policies.belief import BeliefController
from workers.policies.uniform import UniformController
from workers.policies.window import WindowController
from workers.shape import Shape
from workers.work import Controller

FILE = "policy.zip"


@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """Play it through `agent()`. Besides the methods, only `kind`, `horizon` and `discount` are public."""

    kind: str  # "window", "belief" or "random"
    controller: Controller
    shape: Shape
    vocabulary: dict[str, Any]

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

    def __repr__(self) -> str:
        return f"<{self.kind} policy for {self.horizon} steps>"


class Agent:
    """Takes indices for a tabular model, and the environment's own values for Gymnasium. Answers in kind."""

    def __init__(self, policy: Policy, seed: int | None = None) -> None:
        self._keys = random.Random(seed)
        self._player, self._vocabulary = policy.controller.player(policy.shape), Vocabulary.of(policy.vocabulary)
        self._sees_reset = policy.shape.first_observation
        self._action: int | None = None

    def reset(self, observation: Any = None) -> Any:
        """Begin an episode, and return its first action. A tabular model shows nothing before that."""
        if self._sees_reset and observation is None:
            raise InputError("this policy needs the environment's first observation: call agent.reset(observation)")
        first = self._vocabulary.observation_index(observation) if self._sees_reset else -1
        self._action = self._player.start(0, first, self._keys.getrandbits(63))
        return self._vocabulary.action_value(self._action)

    def step(self, observation: Any) -> Any:
        """Take in what followed the last action, and return the next."""
        if self._action is None:
            raise InputError("call agent.reset() before agent.step()")
        self._action = self._player.step(self._action, self._vocabulary.observation_index(observation))
        return self._vocabulary.action_value(self._action)


# The class for each kind in storage/schemas/policy.py. The names on the left are stored, and never change.
CLASSES = {
    "Policy": Policy,
    "Shape": Shape,
    "WindowController": WindowController,
    "BeliefController": BeliefController,
    "UniformController": UniformController,
}


def policy_bytes(policy: Policy) -> bytes:
    return POLICY.dump(policy, CLASSES)


def load_policy(location: str | os.PathLike[str]) -> Policy:
    """Read a policy file, or a run's policy, from a path or an s3:// URI. Starts no Ray and unpickles nothing."""
    where = files.absolute(location)
    if files.kind(where) == FileType.Directory:
        where = files.join(where, FILE)
        if not files.exists(where):
            raise InputError(f"{os.fspath(location)} holds no {FILE}: it is not a run, or has no policy yet")
    check_file(where, POLICY.cap)
    policy: Policy = POLICY.load(files.read_file(where), CLASSES, where)
    return policy
