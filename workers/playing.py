"""The one protocol by which every policy is played, and what a policy says about itself.

A `Controller` is a policy's parameters. Binding it to some `Lanes` gives a `BatchPolicy`, which keeps a memory for each
lane and chooses the actions of all of them in one call. `workers.rollout` drives that on many lanes, and a `Player`
drives it on one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from workers.arrays import Ints, Keys, LaneNumbers, Singles
from workers.shape import Shape

NOTHING_SEEN = -1  # The symbol before the first action, on a problem whose reset shows nothing.


class Lanes(NamedTuple):
    """What a batch policy reads and writes. Each lane holds one episode at a time."""

    keys: Keys  # [lanes]: seeds whatever the policy draws.
    members: Ints  # [lanes]: which member of a mixture of policies plays the episode.
    symbols: Ints  # [lanes]: the latest action and observation, as in `Shape`, or NOTHING_SEEN.
    rows: Singles  # [lanes, row size]: the latest observation, with the action that led to it. See `Shape.row_size`.
    actions: Ints  # [lanes]: where the policy writes its choices.
    # [lanes, parts of the action]. The *menu* is the finite list of numbered actions. A policy that wants another
    # action gives OFF_MENU as its choice, and writes the action's parts here.
    vectors: Singles
    # [lanes]: for a `ReadsNatives` controller, a Gymnasium environment puts its own (observation, reward, mask) here.
    # Other simulators leave None.
    natives: NDArray[np.object_]

    @staticmethod
    def empty(count: int, shape: Shape) -> Lanes:
        members, symbols, actions = (np.zeros(count, np.int64) for _ in range(3))
        rows, vectors = (np.zeros((count, size), np.float32) for size in (shape.row_size, shape.action_size))
        return Lanes(np.zeros(count, np.uint64), members, symbols, rows, actions, vectors, np.full(count, None))


class BatchPolicy(Protocol):
    def __call__(self, step: int, stage: int, live: LaneNumbers, /) -> None:
        """Take in the latest symbol and row of each lane in `live`, and write its next action.

        At step 0 a lane forgets its last episode. `stage` is the step by which to index a table that has a row for
        each step of the horizon: see `stage_of`.
        """


def stage_of(step: int, horizon: int) -> int:
    """Return the step's *stage*, which is the row that it uses in a policy's tables that have one for each step.

    Within the horizon, the stage is the step itself. Past the horizon it is 0, because a policy plans furthest ahead at
    its first step.
    """
    return step if step < horizon else 0


def require_fit(fits: bool) -> None:
    """Kernels check no index, so a controller calls this before it is bound to a problem."""
    if not fits:
        raise InputError("the policy was made for other actions or observations, or for a shorter horizon")


class Controller(Protocol):
    """The parameters of a policy, or of several that a mixture draws from."""

    @property
    def step_cost(self) -> float:
        """The cost of choosing one action, in table steps. See `Shape.step_cost`."""

    @property
    def reads_parts(self) -> bool:
        """Whether it reads the lanes' rows, and not just their symbols."""

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        """A `SavedController`'s result must survive pickling with the lanes, since an agent can be copied."""


class ReadsNatives:
    """Marks a controller that reads `Lanes.natives`."""


@dataclass(frozen=True)
class PolicyKind:
    """What the rest of the product may know about a family of policies."""

    name: str  # It is stored, and is the result's `policy_kind`.
    describe: Callable[[int | None], str]  # From a policy's size, if that is known, to a noun phrase for users.
    size_key: str | None = None  # The key of the result that holds the size, if one does.
    why_overrated: str = "its model is too coarse"  # The likely cause if it earns less than its model predicted.
    learned: bool = True  # Otherwise it ignores what it sees, so it has no graph and nothing to teach.
    outlasts_windows: bool = True  # It can remember more than a window of recent steps.
    chooses_parts: bool = False  # Where an action has parts, it chooses each of them and not an entry of the menu.

    def on_menu(self, shape: Shape) -> bool:
        """Whether all its actions have indices, so that a graph or a policy that knows no parts can copy it."""
        return not (self.chooses_parts and shape.action_size)


class Export(NamedTuple):
    player: str  # The module of `workers.policies.standalone` that plays the policy with NumPy alone.
    tables: Mapping[str, object]  # The arrays and numbers that the module's `Player` is given.
    helpers: Sequence[str] = ()  # The other modules there that it imports.


class SavedController(Controller, Protocol):
    """A controller that can be a run's result. `workers.policies.kinds` lists them."""

    kind: ClassVar[PolicyKind]

    def export(self, shape: Shape) -> Export: ...

    def without_clock(self) -> Self:
        """Return the policy for an ongoing process. A plan for each step gives way to the one that looks furthest."""


class Player:
    """A batch policy with one lane. Both methods return the action that it wants next."""

    def __init__(self, controller: Controller, shape: Shape, row: Singles | None = None) -> None:
        """A caller that writes each step's parts to a `row` of its own saves copying them to `lanes.rows`."""
        lanes = Lanes.empty(1, shape)
        self.lanes = lanes if row is None else lanes._replace(rows=row[None])
        self._policy, self._live, self._step = controller.bind(shape, self.lanes), np.zeros(1, np.uint32), 0
        self._reset, self._observations, self._horizon = shape.actions, shape.observations, shape.horizon
        self._open_views()

    def _open_views(self) -> None:
        """Memory views read and write single numbers several times faster than arrays do."""
        lanes = self.lanes
        self._views: tuple[Any, ...] = lanes.keys.data, lanes.members.data, lanes.symbols.data, lanes.actions.data

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_views": ()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._open_views()

    def start(self, member: int, observation: int, key: int = 0) -> int:
        """Begin an episode. `observation` is -1 if the problem's reset shows none."""
        keys, members, symbols, actions = self._views
        keys[0], members[0], self._step = key, member, 0
        symbols[0] = self._reset * self._observations + observation if observation >= 0 else NOTHING_SEEN
        self._policy(0, 0, self._live)
        return actions[0]

    def step(self, action: int, observation: int) -> int:
        """Take in the action that was taken and the observation that followed."""
        _, _, symbols, actions = self._views
        symbols[0] = action * self._observations + observation
        self._step = step = self._step + 1
        self._policy(step, stage_of(step, self._horizon), self._live)
        return actions[0]
