"""The features of an episode's history on which trees split. Each is updated at every step, in constant time."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from storage.readings import INFINITE, LARGEST, MISSING
from workers.arrays import Ints32, Singles
from workers.compiled import inline

HISTORY_STEPS = 128  # The ring buffer keeps this many steps, so every lag must be shorter.
TALLIED = 8  # MATCH features need a count of each value, which is kept only for this many of the first columns.
VALUES = 64  # Each of those columns has this many counts. All values beyond them share the last.
# An action's *record* is the times that it was played, the steps since it last was, and the mean signal that followed
# it. These are the numbers of buckets for the three. See `workers.policies.trees.TreeController`.
RECORDS = 8, 8, 16
_, _SINCE_BUCKETS, _SIGNAL_BUCKETS = RECORDS

# These are the columns of `Memory.records`.
_TIMES_PLAYED = 0
_LAST_PLAYED = 1
_SIGNAL_SUM = 2


class Kind(IntEnum):
    """A feature is a row (kind, column, k). A column is a part, or after the last part, the action that was played.

    Sums and means pass over readings that are missing or infinite. The other kinds keep the markers for those, so
    that a tree can ask about them.
    """

    STEP = 0  # The number of the step.
    LAG = 1  # The column's value k steps ago, or -1 if that is before the start.
    FIRST = 2  # The column's value at the start.
    CHANGE = 3  # The column's value now, minus its value k steps ago.
    FADING = 4  # An exponential moving average of the column, with the rate 1 / k.
    COUNT = 5  # The number of steps at which the column was k.
    AFTER = 6  # The column's value just after action k was last played, or -1 if it never was.
    SUM_AFTER = 7  # A sum over the steps just after action k, of 1 if the column was above 0 and otherwise -1.
    SUM = 8  # The sum of the column so far.
    HIGHEST = 9  # The maximum of the column so far.
    MATCH = 10  # How often the column has held the value that column k holds now.


# Kernels compare with these plain integers.
STEP, LAG, FIRST, CHANGE, FADING, COUNT, AFTER, SUM_AFTER, SUM, HIGHEST, MATCH = map(int, Kind)


class Memory(NamedTuple):
    """The features of one episode, and the state that is needed to update them."""

    values: Singles  # [features]
    past: Singles  # [HISTORY_STEPS, parts + 1]: a ring buffer of the latest rows
    tallies: Singles  # [TALLIED, VALUES]: how often each column has held each value
    records: Singles  # [actions, 3]: times played, the step when it last was, and the summed signal

    @staticmethod
    def of(features: int, parts: int, actions: int) -> Memory:
        shapes = (features,), (HISTORY_STEPS, parts + 1), (TALLIED, VALUES), (actions, 3)
        return Memory(*(np.zeros(shape, np.float32) for shape in shapes))


@inline
def _value_index(value: float) -> int:
    return int(value) if 0 <= value < VALUES else VALUES - 1


@inline
def _clipped(value: float, size: float) -> float:
    return min(max(value, -size), size)


@inline
def observe(
    features: Ints32,
    watched: int,
    row: Singles,
    step: int,
    x: Singles,
    past: Singles,
    tallies: Singles,
    records: Singles,
) -> None:
    """Update the features `x`, and the rest of a `Memory`, with the row that was seen just before this step.

    Step 0 begins a new episode. `watched` is the index of the part that is the signal for the actions' records.
    """
    columns = past.shape[1]
    action = int(row[columns - 1])
    if step == 0:
        tallies[:], records[:], x[:] = 0, 0, 0
    elif 0 <= action < len(records):
        records[action, _TIMES_PLAYED] = records[action, _TIMES_PLAYED] + 1
        records[action, _LAST_PLAYED] = step
        if abs(row[watched]) <= LARGEST:
            records[action, _SIGNAL_SUM] = _clipped(records[action, _SIGNAL_SUM] + row[watched], LARGEST)
    for column in range(columns):
        past[step % HISTORY_STEPS, column] = row[column]
    for column in range(min(columns, TALLIED)):
        tallies[column, _value_index(row[column])] += 1
    for f in range(len(features)):
        kind, column, k = features[f, 0], features[f, 1], features[f, 2]
        now = row[column]
        if kind == LAG:
            x[f] = past[(step - k) % HISTORY_STEPS, column] if k <= step else -1
        elif kind == COUNT:
            x[f] += now == k
        elif kind == CHANGE:
            before = past[max(step - k, 0) % HISTORY_STEPS, column]
            x[f] = MISSING if min(now, before) == MISSING else _clipped(now - before, INFINITE)
        elif kind == SUM:
            if abs(now) <= LARGEST:
                x[f] = _clipped(x[f] + now, LARGEST)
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
                x[f] = x[f] + _clipped(now - x[f], LARGEST) / k if abs(x[f]) <= LARGEST else now
        elif (kind == AFTER and action == k) or (kind == HIGHEST and now > x[f]):
            x[f] = now


@inline
def _log_bucket(count: float) -> int:
    """Bucket a count on a log scale: 0, 1, 2, 3-4, 5-8, 9-16, 17-32, and more."""
    bucket = 0
    for bound in (0, 1, 2, 4, 8, 16, 32):
        bucket += count > bound
    return bucket


@inline
def record_cell(records: Singles, action: int, step: int, low: float, high: float) -> int:
    """Return the action's record, as an index into a flat table of the shape RECORDS.

    The mean signal is scaled from the range `low` to `high`, and is smoothed by one pseudo-observation at its middle.
    """
    times = records[action, _TIMES_PLAYED]
    mean = ((records[action, _SIGNAL_SUM] - times * low) / (high - low) + 0.5) / (times + 1) * _SIGNAL_BUCKETS
    level = int(mean) if 0 <= mean < _SIGNAL_BUCKETS else (_SIGNAL_BUCKETS - 1 if mean > 0 else 0)
    since = _log_bucket(step - records[action, _LAST_PLAYED] + 1) if times else 0
    return (_log_bucket(times) * _SINCE_BUCKETS + since) * _SIGNAL_BUCKETS + level
