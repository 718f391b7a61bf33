"""Belief policies: a Bayes filter over a fitted model's hidden states, and plans to choose among."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Ints, LaneNumbers, Singles
from workers.compiled import bare_kernel
from workers.draws import EXPLORE, MEMBER, U, mix, word
from workers.playing import NOTHING_SEEN, BatchPolicy, Export, Lanes, PolicyKind, require_fit
from workers.policies.binding import bound
from workers.policies.filtering import NEGLIGIBLE, Filter, best_plan, filter_of, update
from workers.shape import Shape
from workers.simd import WIDTH, padded, whole, zeros

LEGS = 2, 22  # the range of the steps for which a soft policy keeps to one goal
LEAST = 1e-12  # no move's chance is below this, so an observation that the model rules out restarts the belief from it


def _describe(states: int | None) -> str:
    return f"a belief over {states:,} hidden state{'s' * (states != 1)}" if states else "a belief over hidden states"


BELIEF = PolicyKind("belief", _describe, size_key="hidden_states", why_overrated="the fitted model is too coarse")


class Plans(NamedTuple):
    """A policy's alpha vectors, laid out for `best_plan`. Each set of them is filled up to whole SIMD vectors."""

    values: Singles  # [states, plans]
    actions: Ints  # [plans]
    ranges: Ints  # [horizon, 2]: the first plan of each step's set, and the end of that set


class Beliefs(NamedTuple):
    """One sparse belief for each lane, as `workers.policies.filtering` takes them. Each has room for all states."""

    states: NDArray[np.uint32]
    weights: Singles
    ends: Ints  # [lanes]: where each one's entries end
    scratch: Singles


@dataclass(frozen=True)
class BeliefController:
    """One deterministic policy.

    At step t it looks at the plans `edges[stages[t]]:edges[stages[t] + 1]`, and plays the first action of the one
    whose values are highest under its belief. The moves are the actions, then reset if that gives an observation.
    """

    kind: ClassVar[PolicyKind] = BELIEF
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

    @property
    def step_cost(self) -> float:
        vectors = (whole(len(self.start)) + np.diff(self.edges)[self.stages].mean()) / WIDTH
        return float(20 + vectors * (0.3 + 0.11 * self.breadth))

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        sizes_fit = self.emission.shape[:2] == (shape.actions + shape.first_observation, shape.observations)
        require_fit(sizes_fit and self.actions.max() < shape.actions and len(self.stages) >= shape.horizon)
        count, padded_states = len(lanes.keys), whole(len(self.start))
        states, weights = np.zeros(count * padded_states, np.uint32), zeros(count * padded_states)
        beliefs = Beliefs(states, weights, np.zeros(count, np.int64), zeros(max(padded_states, shape.actions)))
        model = self.filter(), np.array(self.start, np.float32), self.plans()
        sizes = shape.actions, shape.observations
        return bound(_act, *model, *sizes, self.soft, beliefs, lanes.members, lanes.symbols, lanes.actions)

    def export(self, shape: Shape) -> Export:
        model, by_step = self.filter(), (shape.actions + shape.first_observation, shape.observations)
        tables = {
            "start": self.start,
            "transition": model.transition,
            "emission": model.emission.reshape(*by_step, -1),
            "reach": model.reach.reshape(*by_step, -1),
            "enough": model.enough.reshape(by_step),
            "negligible": NEGLIGIBLE,
        }
        return Export("belief", tables | self.plans()._asdict())

    def part_uses(self, shape: Shape, action_names: Sequence[str]) -> None:
        return None

    def filter(self) -> Filter:
        never = self.emission.max(axis=2, keepdims=True) < LEAST  # an observation that no state gives says nothing
        return filter_of(padded(np.maximum(self.transition, LEAST)), np.where(never, 1, self.emission))

    def plans(self) -> Plans:
        sets = [np.resize(np.arange(a, b), whole(b - a)) for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)]
        order, edges = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
        ranges = np.column_stack([edges[self.stages], edges[self.stages + 1]])
        return Plans(padded(self.values[order].T), self.actions[order].astype(np.int64), ranges)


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


@bare_kernel
def _act(
    model: Filter,
    start: Singles,
    plans: Plans,
    action_count: int,
    observation_count: int,
    soft: bool,
    beliefs: Beliefs,
    members: Ints,
    symbols: Ints,
    actions: Ints,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    (states, weights, ends, scratch), stride = beliefs, model.transition.shape[2]
    for i in live:
        at, symbol = np.int64(i) * stride, symbols[i]
        if step == 0:
            ends[i] = at + len(start)
            for state in range(len(start)):
                states[at + state], weights[at + state] = state, start[state]
        if symbol != NOTHING_SEEN:
            move = np.int64(np.uint32(symbol) // np.uint32(observation_count))
            ends[i] = update(model, move, symbol, states, weights, at, ends[i], at, scratch)[0]
    first, last = plans.ranges[stage, 0], plans.ranges[stage, 1]
    for i in live:  # A loop of its own keeps the model and the plans from crowding each other out of the cache.
        at = np.int64(i) * stride
        if soft:
            actions[i] = _drawn_plan(
                plans.values, action_count, states, weights, at, ends[i], members[i], step, scratch
            )
        else:
            actions[i] = plans.actions[U(best_plan(plans.values, first, last, states, weights, at, ends[i]))]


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
