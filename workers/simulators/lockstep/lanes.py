"""Steps a world's episodes side by side, and turns their observations into rows and symbols."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from storage.errors import RunError
from storage.readings import FLOAT32_MAX
from workers.arrays import Flags, Floats, Ints, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel, inline
from workers.draws import SENSOR, U, episode_keys, word
from workers.playing import Lanes
from workers.shape import LARGEST_REWARD, Shape
from workers.simulators.episodic import NOTHING_ALLOWED
from workers.spaces import strays
from workers.spaces.actions import OFF_MENU
from workers.spaces.marking import marked

# [lanes] of indices, or [lanes, parts] of floats if the action has parts.
Actions = NDArray[Any]


class World(Protocol):
    """The dynamics of a problem. Its random numbers are a function of each episode's key and the step."""

    @property
    def state_size(self) -> int: ...

    @property
    def seen_size(self) -> int:
        """The number of the observation's parts, plus the length of any mask."""

    def step(self, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> None:
        """Advance the lanes in `live`. Step -1 is the reset, before which `into` holds zeros."""


class Outcomes(NamedTuple):
    """The arrays that a world updates at each step."""

    states: Floats  # [lanes, state_size]
    seen: Floats  # [lanes, seen_size]
    rewards: Floats  # [lanes]
    over: Flags  # [lanes]


class Sensing(NamedTuple):
    """A vocabulary as arrays, from which a kernel gives the same rows and symbols as `workers.spaces.sensor`."""

    sizes: Ints  # [parts], without the reward
    strides: Ints  # [parts]: the place value of each in the symbol
    when_missing: Ints  # [parts]: the value that a missing reading counts as in the symbol
    part: Ints  # [nodes]: this and the next two are the tree of `workers.spaces.sensor.Alphabet`.
    cut: Floats
    left: Ints
    action_at: int  # The column of a row that holds the action.
    mask_size: int  # The number of the columns after it that hold the mask.
    observations: int
    lenient: bool  # A reading outside its range is noted, and is no error.

    @staticmethod
    def of(shape: Shape, vocabulary: dict[str, Any]) -> Sensing:
        sizes, tree = np.array(shape.parts[: len(shape.parts) - shape.sees_rewards]), vocabulary["alphabet"]
        strides, missing = np.zeros_like(sizes), np.zeros_like(sizes)
        if vocabulary["observations"] == (parts := vocabulary["parts"]):
            missing += [bool(part.get("missing")) for part in parts.get("parts", [parts])]
            strides = np.cumprod([tree["part"].count(-1), *(sizes + missing)[:0:-1]])[::-1].copy()
        nodes = np.array(tree["part"]), np.array(tree["cut"], float), np.array(tree["left"])
        return Sensing(
            sizes,
            strides,
            sizes * missing,
            *nodes,
            len(shape.parts),
            shape.mask_size,
            shape.observations,
            vocabulary.get("lenient", False),
        )


class WorldEpisodes:
    """A world's episodes, for the rollout loop. They can be forked, so they are also a `ForkableEpisodes`."""

    def __init__(self, world: World, shape: Shape, sensing: Sensing, lanes: Lanes) -> None:
        self._world, self._shape, self._sensing, count = world, shape, sensing, len(lanes.keys)
        tables = np.zeros((count, world.state_size)), np.zeros((count, world.seen_size))
        self.outcomes = Outcomes(*tables, np.zeros(count), np.zeros(count, bool))
        self.keys, self.rows, self.symbols = lanes.keys, lanes.rows, lanes.symbols
        self.vectors = lanes.vectors
        self.live, self.next_step = np.arange(count, dtype=np.uint32), -1
        self.advance(np.full(count, shape.actions))

    @property
    def rewards(self) -> Floats:
        return self.outcomes.rewards

    def permitted(self, asked: Ints) -> Actions:
        """The actions that the next step would play: a forbidden one is replaced by one that the mask allows."""
        if self._shape.action_size:
            return self._permitted_parts(asked)
        if not self._shape.masks or self.next_step < 0:
            return asked
        played = asked.copy()
        if not _apply_masks(self.next_step, self.live, self.keys, self.rows, len(self._shape.parts) + 1, played):
            raise RunError(f"at step {self.next_step}, {NOTHING_ALLOWED}")
        return played

    def _permitted_parts(self, asked: Ints) -> Floats:
        parts, live, mask_at = self._shape.action_parts, self.live, len(self._shape.parts) + 1
        vectors = np.zeros(self.vectors.shape)
        if self.next_step >= 0:
            vectors[live] = np.where(asked[live, None] == OFF_MENU, self.vectors[live], parts.menu[asked[live]])
        if self.next_step >= 0 and self._shape.mask_size:
            try:
                vectors[live] = parts.permitted(
                    vectors[live], self.rows[live, mask_at : mask_at + self._shape.mask_size]
                )
            except LookupError as error:
                cause = f"the mask allows no value of {error.args[0]}"
                raise RunError(f"at step {self.next_step}, {cause}; allow a value that does nothing") from None
        return vectors

    def advance(self, asked: Ints) -> LaneNumbers:
        """Play one step in the live lanes, and return which those were. A mask may replace an action."""
        step, live, played = self.next_step, self.live, self.permitted(asked)
        self._world.step(step, live, self.keys, played, self.outcomes)
        if size := self._shape.action_size:  # An action that is not on the menu is recorded as its first.
            self.rows[live, -size:] = played[live]
            asked = played = np.maximum(asked, 0)
        going = np.empty_like(live)
        lanes = self.rows, self.symbols, going
        count, lane, part = _sense(self._sensing, step, live, asked, played, self.outcomes, *lanes)
        if part >= 0:
            self._report(lane, part)
        self.live, self.next_step = going[:count], step + 1
        return live

    def _report(self, lane: int, part: int) -> None:
        """Raise the error for a bad reward or reading, or note a reading that is tolerated."""
        when = f"at step {self.next_step}" if self.next_step >= 0 else "from reset"
        if part == len(self._sensing.sizes):
            wanted = f"a finite number, at most {LARGEST_REWARD:g} in size"
            raise RunError(
                f"the simulator gave the reward {_show(self.outcomes.rewards[lane])} {when}; a reward must be {wanted}"
            )
        name, size = self._shape.part_names[part], self._shape.parts[part]
        wanted, value = f"a whole number from 0 to {size - 1}", _show(self.outcomes.seen[lane, part])
        if not self._sensing.lenient:
            raise RunError(
                f"the simulator gave an observation {when} in which seen[{part}] ({name}) is {value}; "
                f"it must be {wanted}"
            )
        strays.note(name, value, wanted)

    def step(self, actions: Ints) -> tuple[Ints, Floats]:
        seen, rewards, stepped = np.full(len(actions), -1), np.zeros(len(actions)), self.advance(actions)
        seen[stepped], rewards[stepped] = (
            self.symbols[stepped] % self._shape.observations,
            self.outcomes.rewards[stepped],
        )
        return seen, rewards

    def copies(self, picks: Ints, seed: int) -> WorldEpisodes:
        fork = copy.copy(self)
        fork.keys, fork.rows, fork.symbols = episode_keys(seed, 0, len(picks)), self.rows[picks], self.symbols[picks]
        fork.vectors = self.vectors[picks]
        fork.outcomes = Outcomes._make(getattr(self.outcomes, name)[picks] for name in Outcomes._fields)
        fork.live = np.flatnonzero(~fork.outcomes.over).astype(np.uint32)
        return fork


def _show(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:g}"


@bare_kernel
def _apply_masks(step: int, live: LaneNumbers, keys: Keys, rows: Singles, mask_at: int, actions: Ints) -> bool:
    """Replace each forbidden action by a uniformly drawn allowed one. Returns False if some lane allows none."""
    for i in live:
        if not rows[i, mask_at + actions[i]]:
            allowed = 0
            for column in range(mask_at, rows.shape[1]):
                allowed += rows[i, column] != 0
            if not allowed:
                return False
            left = np.int64(word(keys[i], SENSOR, step) % U(allowed))
            for column in range(mask_at, rows.shape[1]):
                if rows[i, column] != 0:
                    actions[i], left = (actions[i] if left else column - mask_at), left - 1
    return True


@inline
def _leaf(sensing: Sensing, rows: Singles, i: int) -> int:
    node = 0
    while sensing.part[node] >= 0:
        node = sensing.left[node] + (rows[i, sensing.part[node]] > sensing.cut[node])
    return sensing.left[node]


@bare_kernel
def _sense(
    sensing: Sensing,
    step: int,
    live: LaneNumbers,
    asked: Ints,
    played: Ints,
    outcomes: Outcomes,
    rows: Singles,
    symbols: Ints,
    going: LaneNumbers,
) -> tuple[int, int, int]:
    """Write each live lane's row and symbol, and list in `going` the lanes whose episodes go on.

    Returns the number of those, and then the lane and the part of an invalid reading, or -1 for both. An invalid reward
    is reported as the part after the last.
    """
    sizes, strides, action_at, seen, count = sensing.sizes, sensing.strides, sensing.action_at, outcomes.seen, 0
    lane = part = -1
    for i in live:
        if not abs(outcomes.rewards[i]) <= LARGEST_REWARD:
            return count, int(np.int64(i)), len(sizes)
        rows[i, action_at], symbol = played[i] if step >= 0 else -1, sensing.observations - 1
        if not outcomes.over[i]:
            symbol = 0
            for k in range(len(sizes)):
                value = seen[i, k]
                if sizes[k] and 0 <= value < sizes[k] and value == int(value):
                    rows[i, k], symbol = value, symbol + int(value) * strides[k]
                    continue
                rows[i, k] = marked(value)
                if value != value:
                    symbol += sensing.when_missing[k] * strides[k]
                elif sizes[k]:
                    symbol += int(min(max(value + 0.5, 0), sizes[k] - 1)) * strides[k]
                    if part < 0 and abs(value) <= FLOAT32_MAX:
                        lane, part = int(np.int64(i)), k
            if action_at > len(sizes):
                rows[i, len(sizes)] = marked(outcomes.rewards[i])
            for k in range(sensing.mask_size):
                rows[i, action_at + 1 + k] = seen[i, len(sizes) + k] != 0
            going[count], count, symbol = i, count + 1, symbol + _leaf(sensing, rows, i)
        symbols[i] = asked[i] * sensing.observations + symbol
    return count, lane, part
