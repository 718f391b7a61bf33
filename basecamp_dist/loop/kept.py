"""The episodes that a run keeps where steps are dear. They are a list of batches, oldest first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from workers.reducers.steps import Steps
from workers.shape import Shape

# Beyond either cap, the oldest episodes are dropped.
MAX_ROWS = 1_000_000
MAX_BYTES = 2**27


def capacity(shape: Shape) -> int:
    """The most rows that are kept. An episode has one for its reset and one for each step, and one always fits."""
    return max(min(MAX_ROWS, MAX_BYTES // (4 * shape.row_size + 25)), shape.horizon + 1)


def drawn(batches: Sequence[Steps], shape: Shape, most_rows: float, rng: np.random.Generator) -> Steps:
    """Return the kept episodes in order, or a random choice of them that has about `most_rows` rows."""
    kept = Steps.joined(batches)
    starts = np.flatnonzero(kept.step == 0)
    lengths = np.diff(starts, append=len(kept.step))
    within_cap = np.flatnonzero(starts >= len(kept.step) - capacity(shape))
    order, chosen = rng.permutation(within_cap), np.zeros(len(starts), bool)
    chosen[order[lengths[order].cumsum() - lengths[order] < most_rows]] = True
    return Steps._make(column[np.repeat(chosen, lengths)] for column in kept)
