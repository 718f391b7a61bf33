"""Which features a problem gets. The more parts there are, the fewer each can have."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from workers.policies.features import TALLIED, VALUES, Kind
from workers.shape import Shape

ROOM = 96  # features of one sort
FEW = 16  # values of a part that is taken for a category, rather than for an amount


def features_of(shape: Shape) -> NDArray[np.int32]:
    """[features, 3]. Within equal gains a tree prefers the earlier, so the plainest come first."""
    parts, action = list(enumerate(shape.parts)), len(shape.parts)
    categories, amounts = [(p, n) for p, n in parts if 0 < n <= FEW], [p for p, n in parts if not 0 < n <= FEW]
    rows = [(Kind.LAG, p, 0) for p, _ in parts] + [(Kind.STEP, 0, 0)] + [(Kind.LAG, action, k) for k in range(4)]
    lags = min(ROOM // len(parts), shape.horizon - 1)
    rows += [(Kind.LAG, p, k) for k in range(1, lags + 1) for p, n in parts if k <= 3 or 0 < n <= VALUES]
    sorts = [
        [(Kind.CHANGE, p, 1) for p in amounts],
        [(Kind.CHANGE, p, 3) for p in amounts],
        *([(Kind.FADING, p, k) for p in [*amounts, *(p for p, n in categories if n == 2), action]] for k in (3, 10)),
        [(Kind.SUM, p, 0) for p in amounts],
        [(Kind.COUNT, p, value) for p, n in categories for value in range(n)],
        [(Kind.COUNT, action, a) for a in range(shape.actions if shape.actions <= FEW else 0)],
        [(Kind.AFTER, p, a) for p, _ in categories for a in range(shape.actions)],
        [(Kind.SUM_AFTER, p, a) for p, n in categories if n == 2 for a in range(shape.actions)],
        [(Kind.MATCH, p, q) for p, n in parts[:TALLIED] for q, m in parts if 1 < n == m <= VALUES],
    ]
    rows += [row for sort in sorts if len(sort) <= ROOM for row in sort]
    if len(parts) <= 2 * ROOM:
        rows += [(kind, p, 0) for kind in (Kind.FIRST, Kind.HIGHEST) for p, _ in parts]
    return np.array(rows, np.int32)
