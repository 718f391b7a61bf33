"""Belief policies: a Bayes filter over a fitted model's hidden states, and plans to choose among."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from workers.compiled import bare_kernel
from workers.draws import EXPLORE, MEMBER, U, explore, mix, word
from workers.policies.filtering import Filter, best_plan, filter_of, update
from workers.shape import Shape
from workers.simd import WIDTH, padded, whole, zeros
from workers.tape import Tables, Tape, advance, first_state

TILE = 64  # episodes advanced in lockstep, so that one step's plans stay in the cache
LEGS = 2, 22  # the range of the steps for which a soft policy keeps to one goal
LEAST = 1e-12  # no move's chance is below this, so an observation that the model rules out restarts the belief from it


@dataclass(frozen=True)
class BeliefController:
    """One deterministic policy.

    At step t it looks at the plans `edges[stages[t]]:edges[stages[t] + 1]`, and plays the first action of the one
    whose values are highest under its belief. The moves are the actions, then reset if that gives an observation.
    """

    soft: ClassVar[bool] = False
    reads_parts: ClassVar[bool] = False

    start: NDArray[np.float32]  # [states]
    transition: NDArray[np.float32]  # [moves, states, next states]
    emission: NDArray[np.float32]  # [moves, observations, next states]
    values: NDArray[np.float32]  # [plans, states]: the alpha vectors
    actions: NDArray[np.int64]  # [plans]
    edges: NDArray[np.int64]  # [sets of plans + 1]
    stages: NDArray[np.int64]  # [horizon]
    breadth: float  # the mean number of states in a belief, for `step_cost`

    def _require(self, actions: int, observations: int, first_observation: bool, steps: int) -> None:
        """Refuse a problem of other sizes."""
        fits = self.emission.shape[:2] == (actions + first_observation, observations)
        if not (fits and self.actions.max() < actions and steps <= len(self.stages)):
            raise InputError("the policy was made for other actions or observations, or for a shorter horizon")

    @property
    def step_cost(self) -> float:
        vectors = (whole(len(self.start)) + np.diff(self.edges)[self.stages].mean()) / WIDTH
        return float(20 + vectors * (0.3 + 0.11 * self.breadth))

    def player(self, shape: Shape, row: object = None) -> BeliefPlayer:
        self._require(shape.actions, shape.observations, shape.first_observation, 0)
        return BeliefPlayer(self, shape)

    def team(self, shape: Shape) -> BeliefTeam:
        self._require(shape.actions, shape.observations, shape.first_observation, 0)
        return BeliefTeam(self, shape)

    def roll(self, tables: Tables, tape: Tape) -> None:
        self._require(tables.actions, tables.observations, False, tape.stop)
        width, start = whole(len(self.start)), np.array(self.start, np.float32)
        beliefs = np.empty(TILE * width, np.uint32), zeros(TILE * width), zeros(max(width, tables.actions))
        lanes = *np.empty((2, TILE), np.int64), *np.empty((2, TILE), np.uint64)
        _roll(tables, tape, self.filter(), *self.plans(), start, self.soft, (*beliefs, *lanes))

    def filter(self) -> Filter:
        never = self.emission.max(axis=2, keepdims=True) < LEAST  # an observation that no state gives says nothing
        return filter_of(padded(np.maximum(self.transition, LEAST)), np.where(never, 1, self.emission))

    def plans(self) -> tuple[NDArray[np.float32], NDArray[np.int64], NDArray[np.int64]]:
        """Values [states, plans], actions [plans] and each step's range [horizon, 2], sets filled to whole vectors."""
        sets = [np.resize(np.arange(a, b), whole(b - a)) for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)]
        order, edges = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
        ranges = np.column_stack([edges[self.stages], edges[self.stages + 1]])
        return padded(self.values[order].T), self.actions[order].astype(np.int64), ranges


class SoftController(BeliefController):
    """A random policy, as a mixture whose members are the seeds of its draws.

    It has a set of plans for each of its goals, with one plan for each action, and plays a plan with a chance in
    proportion to exp(its value under the belief). Every few steps it draws another goal: in turn from the first half
    of the sets and from the second.
    """

    soft = True

    @property
    def step_cost(self) -> float:
        return super().step_cost + 2 * int(self.edges[1])


class BeliefPlayer:
    def __init__(self, controller: BeliefController, shape: Shape) -> None:
        self._start, self._reset, self._observations = controller.start, shape.actions, shape.observations
        self._values, actions, ranges = controller.plans()
        self._actions, self._ranges, self._filter = actions.tolist(), ranges.tolist(), controller.filter()
        self._states, self._weights = np.zeros(len(self._start), np.uint32), zeros(len(self._start))
        self._scratch = zeros(max(len(self._start), shape.actions))
        self._soft, self._size, self._step, self._member = controller.soft, 0, 0, 0

    def start(self, member: int, observation: int, key: int = 0) -> int:
        self._size, self._step, self._member = len(self._start), -1, member
        self._states[:], self._weights[: self._size] = np.arange(self._size), self._start
        return self.step(self._reset if observation >= 0 else -1, observation)

    def step(self, action: int, observation: int) -> int:
        self._step = step = self._step + 1
        # Past the horizon, the first step's plans are those that look furthest ahead.
        first, last = self._ranges[step if step < len(self._ranges) else 0]
        symbol = action * self._observations + observation
        belief = self._states, self._weights
        self._size, plan = _step(
            *self._filter, action, symbol, self._values, first, last, *belief, self._size, self._scratch
        )
        if self._soft:
            plan = _drawn_plan(self._values, self._reset, *belief, 0, self._size, self._member, step, self._scratch)
        return self._actions[plan]


class BeliefTeam:
    def __init__(self, controller: BeliefController, shape: Shape) -> None:
        self._controller, self._shape, self._filter = controller, shape, controller.filter()
        self._values, self._actions, self._ranges = controller.plans()

    def start(self, keys: NDArray[np.uint64], members: NDArray[np.int64]) -> None:
        start, lanes = padded(self._controller.start), len(keys)
        self._ends = np.arange(lanes) * len(start) + len(self._controller.start)
        self._states, self._weights = np.tile(np.arange(len(start), dtype=np.uint32), lanes), np.tile(start, lanes)
        self._members, self._scratch = members, zeros(max(len(start), self._shape.actions))

    def choose(self, step: int, live: Any, symbols: Any, rows: Any, actions: Any) -> None:
        plans, sizes = (self._values, self._actions, self._ranges), (self._shape.actions, self._shape.observations)
        beliefs = self._states, self._weights, self._ends, self._members, self._scratch
        _choose(self._filter, *plans, *sizes, self._controller.soft, *beliefs, step, live, symbols, actions)


@bare_kernel
def _choose(
    model: Filter,
    values: Any,
    plays: Any,
    ranges: Any,
    count: int,
    observations: int,
    soft: bool,
    states: Any,
    weights: Any,
    ends: Any,
    members: Any,
    scratch: Any,
    step: int,
    live: Any,
    symbols: Any,
    actions: Any,
) -> None:
    for i in live:
        at, symbol = np.int64(i) * model.transition.shape[2], symbols[i]
        ends[i] = update(model, symbol // observations, symbol, states, weights, at, ends[i], at, scratch)[0]
        if soft:
            actions[i] = _drawn_plan(values, count, states, weights, at, ends[i], members[i], step, scratch)
        else:
            actions[i] = plays[U(best_plan(values, ranges[step, 0], ranges[step, 1], states, weights, at, ends[i]))]


@bare_kernel
def _drawn_plan(
    values: Any, plans: int, states: Any, weights: Any, low: int, high: int, seed: int, step: int, scratch: Any
) -> int:
    """A plan of the step's goal, by the softmax of its worth to the belief. scratch: [plans]."""
    key, width = mix(U(seed)), (plans + WIDTH - 1) // WIDTH * WIDTH
    fraction, top, mass, chosen = (word(key, MEMBER, step) >> U(11)) / 2.0**53, -np.inf, 0.0, 0
    leg, half, first = step // (LEGS[0] + np.int64(key % U(LEGS[1] - LEGS[0]))), values.shape[1] // width // 2, 0
    if half:
        first = width * (leg % 2 * half + np.int64(word(key, EXPLORE, leg) % U(half)))
    for plan in range(plans):
        worth = np.float32(0)
        for k in range(low, high):
            worth += weights[U(k)] * values[states[U(k)], first + plan]
        scratch[plan], top = worth, max(top, float(worth))
    for plan in range(plans):
        mass += np.exp(np.float32(scratch[plan] - top))
        scratch[plan] = mass
    for plan in range(plans - 1):
        chosen += scratch[plan] <= fraction * mass
    return chosen


@bare_kernel
def _step(
    transition: Any,
    emission: Any,
    reach: Any,
    enough: Any,
    move: int,
    symbol: int,
    values: Any,
    first: int,
    last: int,
    states: Any,
    weights: Any,
    size: int,
    scratch: Any,
) -> tuple[int, int]:
    """Take in a symbol, unless `move` is -1. Returns the belief's size and its best plan."""
    if move >= 0:
        size = update((transition, emission, reach, enough), move, symbol, states, weights, 0, size, 0, scratch)[0]
    return size, best_plan(values, first, last, states, weights, 0, size)


@bare_kernel
def _roll(
    tables: Tables, tape: Tape, model: Filter, values: Any, actions: Any, ranges: Any, start: Any, soft: bool, room: Any
) -> None:
    width = model.transition.shape[2]
    states, weights, scratch, ends, chosen, world, burst = room
    keys, codes, rewards, returns = tape.keys, tape.codes, tape.rewards, tape.returns
    for low in range(0, len(keys), TILE):
        lanes = min(TILE, len(keys) - low)
        for i in range(lanes):
            world[i], burst[i], ends[i] = first_state(tables, keys[low + i]), 0, i * width + len(start)
            for state in range(len(start)):
                states[i * width + state], weights[i * width + state] = state, start[state]
        weight = 1.0
        for step in range(tape.stop):
            follows, row = step < tape.uniform_from, max(step - tape.record_from, 0)
            rate, length = (tape.burst_rate, tape.burst_length) if follows else (2**16, 1)
            first, last = ranges[step, 0], ranges[step, 1]
            for i in range(lanes):
                burst[i], chosen[i] = explore(keys[low + i], step, burst[i], rate, length, tables.actions)
                if soft and not burst[i]:
                    member = tape.members[low + i]
                    chosen[i] = _drawn_plan(
                        values, tables.actions, states, weights, i * width, ends[i], member, step, scratch
                    )
                elif not burst[i]:
                    chosen[i] = actions[U(best_plan(values, first, last, states, weights, i * width, ends[i]))]
            for i in range(lanes):
                world[i], observation, reward = advance(tables, keys[low + i], step, world[i], chosen[i])
                codes[row, low + i] = 2 * (chosen[i] * tables.observations + np.int64(observation)) + (burst[i] > 0)
                rewards[row, low + i] = reward
                if len(returns):
                    returns[low + i] += weight * tables.levels[reward]
            for i in range(lanes if follows else 0):
                symbol, at = np.int64(codes[row, low + i]) >> 1, i * width
                ends[i] = update(model, chosen[i], symbol, states, weights, at, ends[i], at, scratch)[0]
            weight *= tape.discount
