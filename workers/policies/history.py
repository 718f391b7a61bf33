"""The features of an episode so far that a network is given. Each is brought up to date at a fixed cost for each step.

The parts of a problem are grouped into *units*, such as one for each machine. All units have the same *inputs*: their
own readings, the readings that belong to no unit, and their own last action. A problem without alike units is one unit.

For each input, a unit's features are its value and five differences that say how it has moved: over the last step, over
the one before, and between means that fade ever more slowly. Then come sums of the readings since each of its
categorical actions was last played, the clock, and where there are several units, the mean of them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage.readings import LARGEST
from workers.arrays import Flags, Ints, Singles
from workers.compiled import inline

RATES = np.float32(0.5), np.float32(0.2), np.float32(0.05)  # The share of each fading mean that a step replaces.
KEPT = np.float32(0.95)  # The share of a sum since an action that a step keeps.
GREATEST = np.float32(1e15)  # Amounts are clipped to this size, so that their sums and squares stay finite.
END_STEPS = 4  # The second clock feature rises steeply over about this many steps before the horizon.
BLOCKS, MEMORIES = 6, 5  # The features and the remembered numbers for each input.


@dataclass(frozen=True)
class Inputs:
    columns: Ints  # [units, inputs]: the column of the row that each one reads.
    # [inputs]: an amount is the column's value, or its last ordinary one while that is missing or infinite. Any other
    # input is 1 if the column holds its `matches`, and 0 if not.
    is_amount: Flags
    matches: Singles
    gates: Ints  # The inputs that say that an action was played.
    summed: Ints  # The inputs that are summed since each of those.

    @property
    def units(self) -> int:
        return len(self.columns)

    @property
    def features(self) -> int:
        inputs = self.columns.shape[1]
        return BLOCKS * inputs + len(self.gates) * (len(self.summed) + 1) + 2 + (2 * inputs if self.units > 1 else 0)

    def arrays(self) -> InputArrays:
        """Copies, so that one compiled version of a kernel serves whether or not Ray has made them read-only."""
        return InputArrays._make(np.array(each) for each in vars(self).values())

    def memory(self, lanes: int) -> Singles:
        """[lanes, units, numbers]: room for what `observe` remembers."""
        numbers = MEMORIES * self.columns.shape[1] + len(self.gates) * (len(self.summed) + 1)
        return np.zeros((lanes, self.units, numbers), np.float32)


class InputArrays(NamedTuple):
    """`Inputs`, as a kernel takes them."""

    columns: Ints
    is_amount: Flags
    matches: Singles
    gates: Ints
    summed: Ints


@inline
def observe(
    inputs: InputArrays, horizon: int, row: Singles, step: int, stage: int, memory: Singles, x: Singles
) -> None:
    """Take in the row before this step. memory: [units, numbers]; x: [units, features], which is written."""
    units, count = inputs.columns.shape
    sums = len(inputs.gates) * (len(inputs.summed) + 1)
    clock = BLOCKS * count + sums
    for unit in range(units):
        own, out = memory[unit], x[unit]
        for i in range(count):
            now = row[inputs.columns[unit, i]]
            if not inputs.is_amount[i]:
                now = np.float32(now == inputs.matches[i])
            elif abs(now) > LARGEST:
                now = own[i] if step else np.float32(0)
            now = min(max(now, -GREATEST), GREATEST)
            for k in range(MEMORIES if step == 0 else 0):
                own[k * count + i] = now
            last, before = own[i], own[count + i]
            quick, middle, slow = own[2 * count + i], own[3 * count + i], own[4 * count + i]
            quick, middle = quick + RATES[0] * (now - quick), middle + RATES[1] * (now - middle)
            slow = slow + RATES[2] * (now - slow)
            out[i], out[count + i], out[2 * count + i] = now, now - last, last - before
            out[3 * count + i], out[4 * count + i], out[5 * count + i] = quick - middle, middle - slow, slow
            own[i], own[count + i] = now, last
            own[2 * count + i], own[3 * count + i], own[4 * count + i] = quick, middle, slow
        at = 0
        for gate in inputs.gates:
            kept = KEPT if step and not out[gate] else np.float32(0)
            for k in range(len(inputs.summed) + 1):
                added = out[inputs.summed[k]] if k < len(inputs.summed) else np.float32(1)
                own[MEMORIES * count + at] = out[BLOCKS * count + at] = kept * own[MEMORIES * count + at] + added
                at += 1
        out[clock], out[clock + 1] = stage / horizon, 1 / (1 + (horizon - 1 - stage) / END_STEPS) ** 2
    for i in range(count if units > 1 else 0):
        mean_now = mean_slow = np.float32(0)
        for unit in range(units):
            mean_now, mean_slow = mean_now + x[unit, i], mean_slow + memory[unit, 3 * count + i]
        for unit in range(units):
            x[unit, clock + 2 + i] = mean_now / np.float32(units)
            x[unit, clock + 2 + count + i] = mean_slow / np.float32(units)
