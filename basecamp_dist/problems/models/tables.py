"""Sparse tables whose rows are probability distributions.

`moves` is the transition table, and a move is one of its non-zero entries. `sensor` is the observation table. An
outcome is a move together with an observation that can follow it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import check_limit
from storage.errors import InputError

# A row's sum may miss 1 by rounding. Between these two limits, it passes only if its digits explain the error.
ALWAYS_ROUNDING = 0.001  # An error up to this is always accepted.
NEVER_ROUNDING = 0.01  # An error above this is always refused.
_FLOAT32_TOLERANCE = 1e-7  # Tables that were computed in single precision are off by about this much.


class Outcomes(NamedTuple):
    """Every possible (move, observation) pair, sorted by move and then by observation."""

    move: NDArray[np.int64]  # [outcomes]: an entry of the transition table
    observation: NDArray[Any]  # [outcomes]
    chance: NDArray[np.float64]  # [outcomes]: P(observation | move)


def spans(starts: NDArray[Any], lengths: NDArray[Any]) -> NDArray[np.int64]:
    """Concatenate the ranges `starts[i] : starts[i] + lengths[i]`."""
    ends = np.cumsum(lengths, dtype=np.int64)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def entry_rows(table: csr_array) -> NDArray[np.int64]:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))


def arrival_rows(moves: csr_array) -> NDArray[np.int64]:
    """Return each move's row in the observation table: the same step and action, and the next state."""
    states = moves.shape[1]
    return entry_rows(moves) // states * states + moves.indices


def outcome_counts(moves: csr_array, sensor: csr_array) -> NDArray[np.int64]:
    """Count the observations that can follow each move."""
    return np.diff(sensor.indptr).astype(np.int64)[arrival_rows(moves)]


def outcomes(moves: csr_array, sensor: csr_array) -> Outcomes:
    counts = outcome_counts(moves, sensor)
    check_limit("entries", int(counts.sum()), "the table over action, state, next state and observation")
    seen = spans(sensor.indptr[arrival_rows(moves)], counts)
    return Outcomes(np.repeat(np.arange(moves.nnz), counts), sensor.indices[seen], sensor.data[seen])


def normalised(table: csr_array, describe: Callable[[int], str]) -> csr_array:
    """Rescale each row to sum to 1, and raise InputError if one is off by more than rounding explains.

    `describe` names a row for the error message.
    """
    wrong = ~((table.data >= 0) & np.isfinite(table.data))
    if wrong.any():
        entry = int(wrong.argmax())
        cause = "negative" if np.isfinite(table.data[entry]) else "non-finite"
        raise InputError(f"{describe(int(entry_rows(table)[entry]))} include the {cause} number {table.data[entry]:g}")
    rows = entry_rows(table)
    sums = np.bincount(rows, table.data, table.shape[0])
    miss = np.abs(sums - 1)
    doubtful = np.flatnonzero(miss > ALWAYS_ROUNDING + _FLOAT32_TOLERANCE)
    if len(doubtful):
        failed = doubtful[miss[doubtful] > _rounding_allowance(table[doubtful])]
        if len(failed):
            cause = f"sum to {sums[failed[0]]:.6g}, not 1" if sums[failed[0]] else "are all zero or missing"
            others = f" ({len(failed):,} rows are wrong in all)" if len(failed) > 1 else ""
            raise InputError(f"{describe(int(failed[0]))} {cause}{others}")
    # Rows that are already right keep their bits, so that writing and reading a model changes nothing.
    scale = np.where(miss > 1e-11, sums, 1.0)
    return csr_array((table.data / scale[rows], table.indices, table.indptr), shape=table.shape)


def _rounding_allowance(table: csr_array) -> NDArray[np.float64]:
    """Return how far each row's sum may be from 1 if its entries were rounded to the digits that they show."""
    rows, data = entry_rows(table), np.minimum(table.data, 2.0)
    each = np.zeros(table.shape[0])
    # Two decimals must be rounded to nearest, ties excluded, or the typing error in "0.85 0.14" would pass.
    for digits, error in ((6, 1e-6), (5, 1e-5), (4, 1e-4), (3, 1e-3), (2, 0.0049)):
        longer = np.bincount(rows, np.abs(data - data.round(digits)) > _FLOAT32_TOLERANCE, len(each))
        each[longer == 0] = error
    return np.minimum(each * np.diff(table.indptr), NEVER_ROUNDING) + _FLOAT32_TOLERANCE
