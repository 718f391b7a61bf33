"""Network policies, with a head for each part of the action: a softmax for a category, and a Gaussian for an amount."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from workers.arrays import Floats, Ints, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel, inline
from workers.kernel_cache import is_missing
from workers.playing import BatchPolicy, Export, Lanes, PolicyKind, require_fit
from workers.policies.binding import bound
from workers.policies.coupling import Coupling, couple, idle_bonus
from workers.policies.heads import Heads, draw_amount, draw_category, limit_active
from workers.policies.history import InputArrays, Inputs, observe
from workers.policies.layers import Architecture, Layers, forward_one
from workers.shape import Shape
from workers.spaces.actions import OFF_MENU

FURTHEST = np.float32(6)  # Features are clipped to this many standard deviations.


@dataclass(frozen=True)
class NetworkController:
    """Each unit's features are standardised and passed through the shared layers, whose outputs feed its heads."""

    kind: ClassVar[PolicyKind] = PolicyKind("network", lambda _: "a network over the history", chooses_parts=True)
    reads_parts: ClassVar[bool] = True

    inputs: Inputs
    slots: Ints  # [units, slots]: the part of the action that each of a unit's heads chooses.
    centre: Singles  # [features]
    spread: Singles  # [features]
    hidden: int  # The size of each hidden layer.
    outputs: int  # For each slot in turn, a logit for each value of a category, or the mean of an amount.
    weights: Singles  # See `Architecture`.
    log_deviations: Singles  # [slots]: of each amount's Gaussian, in half-ranges.
    stretch: Singles  # [slots]: multiplies the half-range of an amount that lacks a bound.
    cubic: bool  # Its quantities are on a cubic scale: see `amount_at`.
    greedy: bool  # It plays the likeliest action, and draws nothing.

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.inputs.units, self.inputs.features, self.hidden, self.outputs)

    @property
    def step_cost(self) -> float:
        return 100.0 + self.inputs.units * (self.inputs.features * (self.hidden + 16) + self.hidden**2) / 24

    @property
    def salt(self) -> int:
        """It is mixed into an episode's key for the policy's own draws."""
        return 0

    def heads(self, shape: Shape) -> Heads:
        """With the scales that this policy has learned."""
        heads = Heads.of(shape)
        heads.half_range[self.slots] *= self.stretch
        return heads._replace(cubic=shape.action_parts.are_quantities()) if self.cubic else heads

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        require_fit(self.slots.size == len(shape.action_columns) and self.inputs.columns.max() < shape.row_size)
        sizes = shape.action_parts.sizes[self.slots]
        require_fit(bool((sizes == sizes[0]).all()) and np.maximum(sizes[0], 1).sum() == self.outputs)
        model = self.model(shape)
        scratch = self.scratch(model.heads)
        state = self.inputs.memory(len(lanes.keys)), scratch, lanes.keys, lanes.rows, lanes.actions, lanes.vectors
        return bound(_act, model, shape.clock_horizon, bool(self.greedy), np.uint64(self.salt), *state)

    def model(self, shape: Shape) -> Model:
        own = np.array(self.slots), np.array(self.centre), np.array(self.spread)
        layers, deviations = self.architecture.layers(np.array(self.weights)), np.exp(self.log_deviations, dtype=float)
        return Model(self.inputs.arrays(), layers, self.heads(shape), *own, deviations)

    def scratch(self, heads: Heads) -> Scratch:
        first, second = np.zeros((2, self.hidden), np.float32)
        x, outputs = (np.zeros((self.inputs.units, size), np.float32) for size in (self.inputs.features, self.outputs))
        choices = np.zeros(self.slots.size, np.float32), np.zeros(self.slots.size)
        return Scratch(x, first, second, outputs, *choices, Coupling.of(heads, self.greedy))

    def export(self, shape: Shape) -> Export:
        tables = vars(self.inputs) | self.architecture.layers(self.weights)._asdict()
        tables |= {f"head_{name}": value for name, value in self.heads(shape)._asdict().items()}
        tables |= {"slots": self.slots, "centre": self.centre, "spread": self.spread, "greedy": self.greedy}
        tables |= {"deviations": np.exp(self.log_deviations, dtype=float), "has_parts": bool(shape.action_size)}
        tables |= {"horizon": shape.clock_horizon, "coupled": Coupling.of(self.heads(shape), self.greedy).limit}
        return Export("network", tables, helpers=["heads"])

    def without_clock(self) -> Self:
        """Its clock is among its features, which `Shape.clock_horizon` decides."""
        return self


@dataclass(frozen=True)
class Twin(NetworkController):
    """The same policy with other random draws, for playing an episode's seed again. It is never stored."""

    number: int

    @property
    def salt(self) -> int:
        return self.number << 32


class Model(NamedTuple):
    """A `NetworkController`, as its kernel takes it."""

    inputs: InputArrays
    layers: Layers
    heads: Heads
    slots: Ints
    centre: Singles
    spread: Singles
    deviations: Floats


class Scratch(NamedTuple):
    x: Singles  # [units, features]
    first: Singles  # [hidden]
    second: Singles  # [hidden]
    outputs: Singles  # [units, outputs]
    vector: Singles  # [parts]
    urgency: Floats  # [parts]: see `limit_active`.
    coupling: Coupling


def standardised(features: Singles, centre: Singles, spread: Singles) -> Singles:
    x = features - centre
    x /= spread
    return np.asarray(np.clip(x, -FURTHEST, FURTHEST, out=x))


@inline
def standardise(x: Singles, centre: Singles, spread: Singles) -> None:
    for i in range(len(x)):
        x[i] = min(max((x[i] - centre[i]) / spread[i], -FURTHEST), FURTHEST)


@bare_kernel
def _act(
    model: Model,
    horizon: int,
    greedy: bool,
    salt: np.uint64,
    memory: Singles,
    scratch: Scratch,
    keys: Keys,
    rows: Singles,
    actions: Ints,
    vectors: Singles,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    outputs = scratch.outputs
    for i in live:
        observe(model.inputs, horizon, rows[i], step, stage, memory[i], scratch.x)
        for unit in range(len(model.slots)):
            standardise(scratch.x[unit], model.centre, model.spread)
            forward_one(model.layers, unit, scratch.x[unit], scratch.first, scratch.second, outputs[unit])
        choose(model, outputs, rows[i], greedy, keys[i] ^ salt, step, scratch)
        for part in range(vectors.shape[1]):
            vectors[i, part] = scratch.vector[part]
        actions[i] = OFF_MENU if vectors.shape[1] else int(scratch.vector[0])


def needs_compiling() -> bool:
    """Whether no network has been played since installing."""
    return is_missing(_act)


@inline
def choose(
    model: Model, outputs: Singles, row: Singles, greedy: bool, key: np.uint64, step: int, scratch: Scratch
) -> None:
    """Write the action to `scratch.vector`, given the network's outputs [units, outputs]."""
    heads, left = model.heads, scratch.coupling.limit
    if left:
        couple(heads, model.slots, outputs, row, scratch.coupling)
    for unit in range(len(model.slots)):
        at = 0
        for slot in range(model.slots.shape[1]):
            part = model.slots[unit, slot]
            size = heads.sizes[part]
            if size > 0:
                bonus = idle_bonus(scratch.coupling, unit * model.slots.shape[1] + slot, left)
                drawn = draw_category(heads, part, outputs[unit, at : at + size], bonus, row, greedy, key, step)
                left = max(left - (drawn[0] != heads.idle[part]), 0)
            else:
                deviation = 0.0 if greedy else model.deviations[slot]
                drawn = draw_amount(heads, part, outputs[unit, at], deviation, key, step)
            scratch.vector[part], scratch.urgency[part] = drawn
            at += max(size, 1)
    limit_active(heads, scratch.urgency, scratch.vector)
