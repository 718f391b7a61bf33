"""Which features of the history a problem gets. The more parts an observation has, the fewer each part can have."""

from __future__ import annotations

import numpy as np

from workers.arrays import Ints32
from workers.policies.features import TALLIED, VALUES, Kind
from workers.shape import Shape

MAX_GROUP_FEATURES = 96  # A group of features, such as all the counts, is left out if it would be larger.
MAX_CATEGORIES = 16  # A part with more values than this is treated as an amount, and not as a category.
ACTION_LAGS = 4  # The number of past actions that are features.
AMOUNT_LAGS = 3  # Only parts with few values are recalled from further back than this.
AVERAGING_STEPS = (3, 10)  # The time scales of the exponential moving averages.


def features_of(shape: Shape) -> Ints32:
    """Return the features [features, 3] as rows (kind, column, k): see `Kind`.

    Among splits of equal gain a tree prefers the earlier feature, so the simplest come first.
    """
    parts = list(enumerate(shape.parts))  # Pairs of a column and its number of values, which is 0 for a real number.
    action = len(parts)  # The column of the policy's own action.
    categories = [(part, size) for part, size in parts if 0 < size <= MAX_CATEGORIES]
    amounts = [part for part, size in parts if not 0 < size <= MAX_CATEGORIES]
    binary = [part for part, size in categories if size == 2]

    rows = [(Kind.LAG, part, 0) for part, _ in parts] + [(Kind.STEP, 0, 0)]
    rows += [(Kind.LAG, action, lag) for lag in range(ACTION_LAGS)]
    for lag in range(1, min(MAX_GROUP_FEATURES // len(parts), shape.horizon - 1) + 1):
        rows += [(Kind.LAG, part, lag) for part, size in parts if lag <= AMOUNT_LAGS or 0 < size <= VALUES]
    groups = [
        [(Kind.CHANGE, part, 1) for part in amounts],
        [(Kind.CHANGE, part, AMOUNT_LAGS) for part in amounts],
        *([(Kind.FADING, column, steps) for column in [*amounts, *binary, action]] for steps in AVERAGING_STEPS),
        [(Kind.SUM, part, 0) for part in amounts],
        [(Kind.COUNT, part, value) for part, size in categories for value in range(size)],
        [(Kind.COUNT, action, a) for a in range(shape.actions if shape.actions <= MAX_CATEGORIES else 0)],
        [(Kind.AFTER, part, a) for part, _ in categories for a in range(shape.actions)],
        [(Kind.SUM_AFTER, part, a) for part in binary for a in range(shape.actions)],
        [(Kind.MATCH, part, other) for part, size in parts[:TALLIED] for other, n in parts if 1 < size == n <= VALUES],
    ]
    rows += [row for group in groups if len(group) <= MAX_GROUP_FEATURES for row in group]
    if len(parts) <= 2 * MAX_GROUP_FEATURES:
        rows += [(kind, part, 0) for kind in (Kind.FIRST, Kind.HIGHEST) for part, _ in parts]
    return np.array(rows, np.int32)
