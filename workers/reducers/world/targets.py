"""What a world model predicts of a step, in which order, and how each prediction is distributed.

A step's *outcome* is a vector: the sensor's next row, the reward, whether the episode ended, and for each reading
whether it is ordinary or which marker stands for it. Each *target* is one number of that vector for each unit. A
*pooled* target, such as the reward, is the same number for all units, and their outputs for it are added up.

The targets are drawn one after another, each given the earlier ones. A category has a softmax. An amount has a Gaussian
that is rounded if all its values were whole, and clipped to the range that was seen, like an amount of an action.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from storage.readings import INFINITE, LARGEST, MISSING, is_ordinary
from workers.arrays import Flags, Ints, Singles
from workers.compiled import inline, kernel
from workers.policies.heads import Heads, point_of
from workers.policies.history import GREATEST, Inputs
from workers.reducers.steps import Steps
from workers.shape import Shape

MARKERS = MISSING, -INFINITE, INFINITE  # The values 1 to 3 of a target that says whether a reading is ordinary.


class Targets(NamedTuple):
    columns: Ints  # [targets, units]: of the outcome. The reward is the last target.
    pooled: Flags  # [targets]
    gates: Ints  # [targets]: the earlier target that must be 0 for this one to have a value, or -1.
    heads: Heads  # Each target is one of their parts.
    # [targets + 1]: where each one's numbers begin, among the network's outputs and among the `encoded` targets.
    outputs_at: Ints
    codes_at: Ints


def reward_column(shape: Shape) -> int:
    return shape.row_size


def end_column(shape: Shape) -> int:
    return shape.row_size + 1


def outcomes_of(steps: Steps, shape: Shape) -> Singles:
    """[decisions, columns]. What a terminal step does not show is MISSING."""
    after = steps.acting + 1
    rows, ended = steps.rows[after], steps.ended[after]
    readings = rows[:, : len(shape.parts)]
    markers = sum((readings == marker) * np.float32(number + 1) for number, marker in enumerate(MARKERS))
    rewards = np.clip(steps.rewards[after], -GREATEST, GREATEST)
    outcomes = np.column_stack([rows, rewards, ended, markers]).astype(np.float32)
    outcomes[ended, : shape.row_size] = outcomes[ended, end_column(shape) + 1 :] = MISSING
    return outcomes


def targets_of(shape: Shape, inputs: Inputs, outcomes: Singles) -> Targets:
    """The readings are grouped into units as in the policy's `inputs`."""
    found: list[tuple[Ints, int, int]] = []  # The columns, the number of values or 0, and the gate.

    def add(columns: Ints | int, size: int, gate: int) -> int:
        found.append((np.broadcast_to(columns, inputs.units), size, gate))
        return len(found) - 1

    end = add(end_column(shape), 2, -1) if outcomes[:, end_column(shape)].any() else -1
    readings = [each for each in np.unique(inputs.columns.T, axis=0) if each[0] < len(shape.parts)]
    for columns in sorted(readings, key=lambda each: (len(set(each)) > 1, -_share_at_a_bound(outcomes[:, each]))):
        markers = end_column(shape) + 1 + columns
        gate = add(markers, 1 + len(MARKERS), end) if (outcomes[:, markers] > 0).any() else end
        is_amount = inputs.is_amount[inputs.columns[0] == columns[0]].any()
        add(columns, 0 if is_amount else shape.parts[columns[0]], gate)
    for column in range(shape.mask_size):
        add(len(shape.parts) + 1 + column, 2, end)
    add(reward_column(shape), 0, -1)

    columns, sizes, gates = map(np.array, zip(*found, strict=True))
    heads = _heads(sizes, [outcomes[:, np.unique(each)] for each in columns])
    outputs_at, codes_at = (np.append(0, np.cumsum(np.where(sizes, sizes, count))) for count in (2, 1))
    return Targets(columns, (columns == columns[:, :1]).all(axis=1), gates, heads, outputs_at, codes_at)


def _share_at_a_bound(values: Singles) -> float:
    """Readings that often sit at a bound are drawn first, since the others can then make up for the clipping.

    If sales were drawn before the stock that is left, clipping the stock at 0 would create goods out of nothing.
    """
    values = values[is_ordinary(values)]
    return float(np.mean((values == values.min()) | (values == values.max()))) if len(values) else 0.0


def _heads(sizes: Ints, seen: list[Singles]) -> Heads:
    """An amount's centre and half-range are its mean and its standard deviation."""
    seen = [np.clip(each[is_ordinary(each)], -GREATEST, GREATEST) for each in seen]
    seen = [each if len(each) else np.zeros(1, np.float32) for each in seen]
    low, high = (np.array([extreme(each) for each in seen], np.float32) for extreme in (np.min, np.max))
    whole = np.array([(each == np.round(each)).all() for each in seen])
    whole[-1] = False  # Only the mean of the reward is used, which rounding would bias.
    centre, spread = (np.array([moment(each, dtype=float) for each in seen]) for moment in (np.mean, np.std))
    low[-1], high[-1] = -np.inf, np.inf
    count, spread = len(sizes), np.where(spread > 0, spread, 1e-6)
    return Heads(
        sizes, low, high, whole, np.zeros_like(low), centre, spread, np.zeros(count, bool), np.full(count, -1), count
    )


@inline
def clipped(value: float) -> float:
    return min(max(value, -float(GREATEST)), float(GREATEST))


@inline
def encode(heads: Heads, target: int, value: float, into: Singles) -> None:
    """Write a target's value as the later targets are given it: standardised, or as a flag for each category."""
    for k in range(len(into)):
        if abs(value) > LARGEST:
            into[k] = 0
        else:
            into[k] = value == k if heads.sizes[target] else point_of(heads, target, clipped(value))


@kernel
def encoded(targets: Targets, outcomes: Singles) -> Singles:
    """[steps, units, codes]"""
    count, units = targets.columns.shape
    codes = np.empty((len(outcomes), units, targets.codes_at[-1]), np.float32)
    for t in range(len(outcomes)):
        for k in range(count):
            for unit in range(units):
                own = codes[t, unit, targets.codes_at[k] : targets.codes_at[k + 1]]
                encode(targets.heads, k, outcomes[t, targets.columns[k, unit]], own)
    return codes
