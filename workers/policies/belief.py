"""Belief policies: a Bayes filter over a fitted model's hidden states, and alpha vectors that choose the action.

A *plan* is an alpha vector together with its first action.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from workers.arrays import Ints, LaneNumbers, Singles, Uints32
from workers.compiled import bare_kernel
from workers.draws import EXPLORE, MEMBER, U, mix, word
from workers.playing import NOTHING_SEEN, BatchPolicy, Export, Lanes, PolicyKind, require_fit
from workers.policies.binding import bound
from workers.policies.filtering import NEGLIGIBLE, Filter, best_plan, filter_of, update
from workers.shape import Shape
from workers.simd import WIDTH, padded, whole, zeros

MIN_GOAL_STEPS = 2  # A soft policy keeps each goal for at least this many steps.
GOAL_STEPS_LIMIT = 22  # It keeps it for fewer steps than this. Each member of the mixture draws its own number.
# Transition probabilities are raised to this floor. After an observation that the model rules out, the belief then
# restarts from the states that can emit it.
MIN_PROBABILITY = 1e-12


def _describe(states: int | None) -> str:
    if not states:
        return "a planner on a fitted hidden Markov model"
    return f"a planner on a fitted model of {states:,} hidden state{'s' * (states > 1)}"


BELIEF = PolicyKind("belief", _describe, size_key="hidden_states", why_overrated="the fitted model is too coarse")


class Plans(NamedTuple):
    """A policy's alpha vectors, laid out for `best_plan`. Each set of them is filled up to whole SIMD vectors."""

    values: Singles  # [states, plans]
    actions: Ints  # [plans]
    ranges: Ints  # [horizon, 2]: the first plan of each step's set, and the end of that set


class Beliefs(NamedTuple):
    """One sparse belief for each lane, as `workers.policies.filtering` takes them. Each has room for all states."""

    states: Uints32
    weights: Singles
    ends: Ints  # [lanes]: where each one's entries end
    scratch: Singles


@dataclass(frozen=True)
class BeliefController:
    """A deterministic policy that is greedy over alpha vectors.

    The plans come in sets, and step t uses the set `stages[t]`. The policy plays the action of the plan in that set
    whose alpha vector has the highest value under its belief. The *moves* are the actions, followed by reset if that
    gives an observation.
    """

    kind: ClassVar[PolicyKind] = BELIEF
    soft: ClassVar[bool] = False
    reads_parts: ClassVar[bool] = False

    start: Singles  # [states]
    transition: Singles  # [moves, states, next states]
    emission: Singles  # [moves, observations, next states]
    values: Singles  # [plans, states]: the alpha vectors
    actions: Ints  # [plans]: the action of each alpha vector
    edges: Ints  # [sets + 1]: set k is the plans `edges[k]:edges[k + 1]`
    stages: Ints  # [horizon]: the set that each step uses
    breadth: float  # The mean number of states in a belief's support, from which `step_cost` is estimated.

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
        model, by_symbol = self.filter(), (shape.actions + shape.first_observation, shape.observations)
        tables = {
            "start": self.start,
            "transition": model.transition,
            "emission": model.emission.reshape(*by_symbol, -1),
            "reach": model.reach.reshape(*by_symbol, -1),
            "enough": model.enough.reshape(by_symbol),
            "negligible": NEGLIGIBLE,
        }
        return Export("belief", tables | self.plans()._asdict())

    def without_clock(self) -> Self:
        return replace(self, stages=np.full_like(self.stages, self.stages[0]))

    def filter(self) -> Filter:
        # An observation that no state emits is treated as uninformative.
        impossible = self.emission.max(axis=2, keepdims=True) < MIN_PROBABILITY
        return filter_of(padded(np.maximum(self.transition, MIN_PROBABILITY)), np.where(impossible, 1, self.emission))

    def plans(self) -> Plans:
        sets = [np.resize(np.arange(a, b), whole(b - a)) for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)]
        order, edges = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
        ranges = np.column_stack([edges[self.stages], edges[self.stages + 1]])
        return Plans(padded(self.values[order].T), self.actions[order].astype(np.int64), ranges)


class SoftController(BeliefController):
    """A stochastic, goal-directed policy for exploration. It is played as a mixture whose members seed its draws.

    It has one set of plans for each goal, with one plan for each action. It samples an action from the softmax of those
    plans' values under the belief. Every few steps it draws a new goal, alternately from the first half of the sets and
    from the second.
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
            actions[i] = _sample_plan(
                plans.values, action_count, states, weights, at, ends[i], members[i], step, scratch
            )
        else:
            actions[i] = plans.actions[U(best_plan(plans.values, first, last, states, weights, at, ends[i]))]


@bare_kernel
def _sample_plan(
    values: Singles,
    plans: int,
    states: Uints32,
    weights: Singles,
    low: int,
    high: int,
    seed: int,
    step: int,
    scratch: Singles,
) -> int:
    """Sample one of the current goal's plans, from the softmax of their values under the belief. scratch: [plans]."""
    key, set_size = mix(U(seed)), (plans + WIDTH - 1) // WIDTH * WIDTH
    uniform, max_logit, mass, chosen = (word(key, MEMBER, step) >> U(11)) / 2.0**53, -np.inf, 0.0, 0
    goal_steps = MIN_GOAL_STEPS + np.int64(key % U(GOAL_STEPS_LIMIT - MIN_GOAL_STEPS))
    period, half_goals, first = step // goal_steps, values.shape[1] // set_size // 2, 0
    if half_goals:
        first = set_size * (period % 2 * half_goals + np.int64(word(key, EXPLORE, period) % U(half_goals)))
    for plan in range(plans):
        logit = np.float32(0)
        for k in range(low, high):
            logit += weights[U(k)] * values[states[U(k)], first + plan]
        scratch[plan], max_logit = logit, max(max_logit, float(logit))
    for plan in range(plans):
        mass += np.exp(np.float32(scratch[plan] - max_logit))
        scratch[plan] = mass
    for plan in range(plans - 1):
        chosen += scratch[plan] <= uniform * mass
    return chosen
