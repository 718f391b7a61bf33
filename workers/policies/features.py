"""What trees may ask about an episode so far. Each feature is brought up to date step by step, at a fixed cost."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, LARGEST, MISSING
from workers.compiled import inline
from workers.shape import Shape

RING = 128  # steps that are kept; a lag is less
TALLIED, VALUES = 8, 64  # the first parts, and the first values of each, whose occurrences are counted
RECORDS = 8, 8, 16  # the grades of an action's own record: times played, steps since, and mean reading afterwards


class Kind(IntEnum):
    """A feature is a row (kind, column, k). A column is a part, or after the last part, the action that was played.

    Sums and means pass over readings that are missing or infinite. The other kinds keep the markers for those, so
    that a tree can ask about them.
    """

    STEP = 0  # the step's number
    LAG = 1  # the column k steps ago, or -1 before the start
    FIRST = 2  # the column at the start
    CHANGE = 3  # since k steps ago
    FADING = 4  # a mean over about k steps
    COUNT = 5  # of the steps at which the column was k
    AFTER = 6  # the column just after action k was last played, or -1
    SUM_AFTER = 7  # over the steps after action k: 1 if the column was above 0, else -1
    SUM = 8  # of the column
    HIGHEST = 9  # of the column
    MATCH = 10  # how often the column has held the value that column k holds now


STEP, LAG, FIRST, CHANGE, FADING, COUNT, AFTER, SUM_AFTER, SUM, HIGHEST, MATCH = map(int, Kind)


class Memory(NamedTuple):
    """One episode's."""

    values: NDArray[np.float32]  # [features]
    past: NDArray[np.float32]  # [RING, parts + 1]
    tallies: NDArray[np.float32]  # [TALLIED, VALUES]
    records: NDArray[np.float32]  # [actions, 3]: times played, the step when it last was, and the summed readings

    @staticmethod
    def of(features: int, parts: int, actions: int) -> Memory:
        shapes = (features,), (RING, parts + 1), (TALLIED, VALUES), (actions, 3)
        return Memory(*(np.zeros(shape, np.float32) for shape in shapes))


@inline
def _value_index(value: Any) -> int:
    return int(value) if 0 <= value < VALUES else VALUES - 1


@inline
def _within(value: Any, size: float) -> Any:
    return min(max(value, -size), size)


@inline
def observe(features: Any, watched: int, row: Any, step: int, x: Any, past: Any, tallies: Any, records: Any) -> None:
    """Take in the sensor's row before this step, from 0. An action's record sums the readings of part `watched`."""
    columns = past.shape[1]
    action = int(row[columns - 1])
    if step == 0:
        tallies[:], records[:], x[:] = 0, 0, 0
    elif 0 <= action < len(records):
        records[action, 0], records[action, 1] = records[action, 0] + 1, step
        if abs(row[watched]) <= LARGEST:
            records[action, 2] = _within(records[action, 2] + row[watched], LARGEST)
    for column in range(columns):
        past[step % RING, column] = row[column]
    for column in range(min(columns, TALLIED)):
        tallies[column, _value_index(row[column])] += 1
    for f in range(len(features)):
        kind, column, k = features[f, 0], features[f, 1], features[f, 2]
        now = row[column]
        if kind == LAG:
            x[f] = past[(step - k) % RING, column] if k <= step else -1
        elif kind == COUNT:
            x[f] += now == k
        elif kind == CHANGE:
            before = past[max(step - k, 0) % RING, column]
            x[f] = MISSING if min(now, before) == MISSING else _within(now - before, INFINITE)
        elif kind == SUM:
            if abs(now) <= LARGEST:
                x[f] = _within(x[f] + now, LARGEST)
        elif kind == SUM_AFTER:
            x[f] += (action == k and now != MISSING) * (1 if now > 0 else -1)
        elif kind == MATCH:
            x[f] = tallies[column % TALLIED, _value_index(row[k % columns])]
        elif kind == STEP:
            x[f] = step
        elif step == 0:
            x[f] = -1 if kind == AFTER else now
        elif kind == FADING:
            if abs(now) <= LARGEST:
                x[f] = x[f] + _within(now - x[f], LARGEST) / k if abs(x[f]) <= LARGEST else now
        elif (kind == AFTER and action == k) or (kind == HIGHEST and now > x[f]):
            x[f] = now


@inline
def _grade(count: Any) -> int:
    """0, 1 and 2 stand for themselves, and each grade after them holds twice as many counts."""
    grade = 0
    for bound in (0, 1, 2, 4, 8, 16, 32):
        grade += count > bound
    return grade


@inline
def record_cell(records: Any, action: int, step: int, low: float, high: float) -> int:
    """The action's own record, as an index into a flat table of shape RECORDS. Readings lie from `low` to `high`."""
    times = records[action, 0]
    mean = ((records[action, 2] - times * low) / (high - low) + 0.5) / (times + 1) * RECORDS[2]
    level = int(mean) if 0 <= mean < RECORDS[2] else (RECORDS[2] - 1) * (mean > 0)
    since = _grade(step - records[action, 1] + 1) if times else 0
    return (_grade(times) * RECORDS[1] + since) * RECORDS[2] + level


def describe(feature: NDArray[np.int32], shape: Shape, action_names: Sequence[str]) -> tuple[str, str]:
    """The name of a feature's part, and of its memory."""
    kind, column, k = feature.tolist()
    names = [*shape.part_names, "own action"]
    action = action_names[k % len(action_names)]
    if column == len(shape.parts):  # the latest action is one step old already
        own = {Kind.LAG: f"{k + 1} step{'s' * (k > 0)} ago", Kind.COUNT: f"times that it was {action}"}
        if kind in own:
            return names[column], own[kind]
    memory = {
        Kind.STEP: "now",
        Kind.LAG: f"{k} step{'s' * (k > 1)} ago" if k else "now",
        Kind.FIRST: "at the start",
        Kind.CHANGE: f"change over {k} step{'s' * (k > 1)}",
        Kind.FADING: f"mean over about {k} steps",
        Kind.COUNT: f"count of its value number {k}",
        Kind.AFTER: f"when {action} was last played",
        Kind.SUM_AFTER: f"balance of its values after {action}",
        Kind.SUM: "sum so far",
        Kind.HIGHEST: "highest so far",
        Kind.MATCH: f"times that it has shown what {names[k % len(names)]} shows now",
    }[kind]
    return "step number" if kind == Kind.STEP else names[column], memory
