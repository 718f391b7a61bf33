"""The features of an episode so far that a network is given. Each is brought up to date at a fixed cost for each step.

The parts of a problem are grouped into *units*, such as one for each machine. All units have the same *inputs*: their
own readings, the readings that belong to no unit, and their own last action. A problem without alike units is one unit.

A unit's features are, in this order:

1. For each input, its value and five differences that say how it has moved: over the last step, over the one before,
   and between means that fade ever more slowly.
2. For each value of a categorical action, sums of the readings since it was last played, such as wear since a repair.
3. For each such value, sums of the readings that it brought, such as the results of one kind of inspection.
4. For each value of a category with many values, whether it holds now and whether it ever has.
5. The clock.
6. Where there are several units, the mean of them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage.readings import LARGEST
from workers.arrays import Flags, Ints, Singles
from workers.compiled import inline

# The share of each fading mean that a step replaces. Until it has that many steps, it is their plain mean.
RATES = np.float32(0.5), np.float32(0.2), np.float32(0.05)
KEPT = np.float32(0.95)  # The share of a sum that is kept when a term is added.
UNDECIDED = np.float32(0.5)  # Whether an action was played, before the first step. 0 would stand for another action.
GREATEST = np.float32(1e15)  # Amounts are clipped to this size, so that their sums and squares stay finite.
EDGE_STEPS = 4  # Two clock features change steeply over about this many steps, at the start and before the horizon.
BLOCKS, MEMORIES = 6, 5  # The features and the remembered numbers for each input.
CLOCKS = 3


@dataclass(frozen=True)
class Inputs:
    columns: Ints  # [units, inputs]: the column of the row that each one reads.
    # [inputs]: an amount is the column's value, or its last ordinary one while that is missing or infinite. Any other
    # input is 1 if the column holds its `matches`, and 0 if not.
    is_amount: Flags
    matches: Singles
    gates: Ints  # The inputs that say that an action was played.
    summed: Ints  # The inputs that are summed by action. A count of the steps follows them.
    codes: Ints  # [codes, 2]: an input, and one of its values.

    @property
    def units(self) -> int:
        return len(self.columns)

    @property
    def sums(self) -> int:
        return 2 * len(self.gates) * (len(self.summed) + 1)

    @property
    def features(self) -> int:
        inputs = self.columns.shape[1]
        return BLOCKS * inputs + self.sums + 2 * len(self.codes) + CLOCKS + (2 * inputs if self.units > 1 else 0)

    def siblings(self) -> Ints:
        """[features]: how many features differ from each only in the category's value that they stand for."""
        _, column, counts = np.unique(self.columns[0], return_inverse=True, return_counts=True)
        each, coded = counts[column], self.codes[:, 0]
        sums, codes = np.outer(each[self.gates], np.append(each[self.summed], 1)).ravel(), np.bincount(coded)[coded]
        means = [each, each] if self.units > 1 else []
        return np.concatenate([np.tile(each, BLOCKS), sums, sums, codes, codes, np.ones(CLOCKS, np.int64), *means])

    def arrays(self) -> InputArrays:
        """Copies, so that one compiled version of a kernel serves whether or not Ray has made them read-only."""
        return InputArrays._make(np.array(each) for each in vars(self).values())

    def memory(self, lanes: int) -> Singles:
        """[lanes, units, numbers]: room for what `observe` remembers."""
        numbers = MEMORIES * self.columns.shape[1] + self.sums + len(self.codes)
        return np.zeros((lanes, self.units, numbers), np.float32)


class InputArrays(NamedTuple):
    """`Inputs`, as a kernel takes them."""

    columns: Ints
    is_amount: Flags
    matches: Singles
    gates: Ints
    summed: Ints
    codes: Ints


@inline
def observe(
    inputs: InputArrays, horizon: int, row: Singles, step: int, stage: int, memory: Singles, x: Singles
) -> None:
    """Take in the row before this step. memory: [units, numbers]; x: [units, features], which is written.

    A `horizon` of 0 stands for an ongoing process. The clocks then stay 0, and so do the flags for values that have
    ever occurred, since those only rise with time.
    """
    units, count = inputs.columns.shape
    sums = 2 * len(inputs.gates) * (len(inputs.summed) + 1)
    clock = BLOCKS * count + sums + 2 * len(inputs.codes)
    for unit in range(units):
        own, out = memory[unit], x[unit]
        for i in range(len(own) if step == 0 else 0):
            own[i] = 0
        _read(inputs, unit, row, step, own, out)
        _follow(count, step, own, out)
        _sum_by_action(inputs, out, own[MEMORIES * count :], out[BLOCKS * count :])
        _flag_codes(inputs.codes, horizon > 0, out, own[MEMORIES * count + sums :], out[BLOCKS * count + sums :])
        out[clock] = out[clock + 1] = out[clock + 2] = 0
        if horizon:
            out[clock], out[clock + 1] = stage / horizon, 1 / (1 + (horizon - 1 - stage) / EDGE_STEPS) ** 2
            out[clock + 2] = 1 / (1 + step / EDGE_STEPS)
    for i in range(count if units > 1 else 0):
        mean_now = mean_slow = np.float32(0)
        for unit in range(units):
            mean_now, mean_slow = mean_now + x[unit, i], mean_slow + memory[unit, 3 * count + i]
        for unit in range(units):
            x[unit, clock + CLOCKS + i] = mean_now / np.float32(units)
            x[unit, clock + CLOCKS + count + i] = mean_slow / np.float32(units)


@inline
def _read(inputs: InputArrays, unit: int, row: Singles, step: int, last: Singles, now: Singles) -> None:
    """Write the value of each input to `now`."""
    for i in range(inputs.columns.shape[1]):
        value = row[inputs.columns[unit, i]]
        if not inputs.is_amount[i]:
            value = np.float32(value == inputs.matches[i])
        elif abs(value) > LARGEST:
            value = last[i]
        now[i] = min(max(value, -GREATEST), GREATEST)
    for k in range(len(inputs.gates) if step == 0 else 0):
        now[inputs.gates[k]] = UNDECIDED


@inline
def _follow(count: int, step: int, own: Singles, out: Singles) -> None:
    """From the values in the first block of `out`, write the other five."""
    even = np.float32(1 / (step + 1))
    for i in range(count):
        now = out[i]
        for k in range(MEMORIES if step == 0 else 0):
            own[k * count + i] = now
        last, before = own[i], own[count + i]
        quick, middle, slow = own[2 * count + i], own[3 * count + i], own[4 * count + i]
        quick, middle = quick + max(RATES[0], even) * (now - quick), middle + max(RATES[1], even) * (now - middle)
        slow = slow + max(RATES[2], even) * (now - slow)
        out[count + i], out[2 * count + i] = now - last, last - before
        out[3 * count + i], out[4 * count + i], out[5 * count + i] = quick - middle, middle - slow, slow
        own[i], own[count + i] = now, last
        own[2 * count + i], own[3 * count + i], own[4 * count + i] = quick, middle, slow


@inline
def _sum_by_action(inputs: InputArrays, now: Singles, sums: Singles, out: Singles) -> None:
    at = 0
    for gate in inputs.gates:
        kept = KEPT if now[gate] == 0 else np.float32(0)
        for k in range(len(inputs.summed) + 1):
            added = now[inputs.summed[k]] if k < len(inputs.summed) else np.float32(1)
            sums[at] = out[at] = kept * sums[at] + added
            at += 1
    for gate in inputs.gates:
        for k in range(len(inputs.summed) + 1):
            if now[gate] == 1:
                sums[at] = KEPT * sums[at] + (now[inputs.summed[k]] if k < len(inputs.summed) else np.float32(1))
            out[at] = sums[at]
            at += 1


@inline
def _flag_codes(codes: Ints, remembers: bool, now: Singles, seen: Singles, out: Singles) -> None:
    for k in range(len(codes)):
        out[k] = now[codes[k, 0]] == codes[k, 1]
        seen[k] = out[len(codes) + k] = max(seen[k], out[k]) if remembers else np.float32(0)
