"""Sparse tables whose rows are probability distributions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import check_limit
from storage.errors import InputError

ALWAYS_ROUNDING, NEVER_ROUNDING = 0.001, 0.01  # between these misses of 1, a row's digits decide
_NOISE = 1e-7  # float32 arithmetic


class Outcomes(NamedTuple):
    """Every possible (move, observation), in order of both."""

    move: NDArray[np.int64]  # [outcomes]: an entry of the transition table
    observation: NDArray[Any]  # [outcomes]
    chance: NDArray[np.float64]  # [outcomes]: of the observation, given the move


def spans(starts: NDArray[Any], lengths: NDArray[Any]) -> NDArray[np.int64]:
    """The ranges `starts[i] : starts[i] + lengths[i]`, end to end."""
    ends = np.cumsum(lengths, dtype=np.int64)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def entry_rows(table: csr_array) -> NDArray[np.int64]:
    """The row of each stored entry."""
    return np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))


def arrival_rows(moves: csr_array) -> NDArray[np.int64]:
    """For each move, the sensor's row: the same step and action, and the state arrived in."""
    states = moves.shape[1]
    return entry_rows(moves) // states * states + moves.indices


def outcome_counts(moves: csr_array, sensor: csr_array) -> NDArray[np.int64]:
    """How many observations can follow each move."""
    return np.diff(sensor.indptr).astype(np.int64)[arrival_rows(moves)]


def outcomes(moves: csr_array, sensor: csr_array) -> Outcomes:
    counts = outcome_counts(moves, sensor)
    check_limit("entries", int(counts.sum()), "the table over action, state, next state and observation")
    seen = spans(sensor.indptr[arrival_rows(moves)], counts)
    return Outcomes(np.repeat(np.arange(moves.nnz), counts), sensor.indices[seen], sensor.data[seen])


def normalised(table: csr_array, describe: Callable[[int], str]) -> csr_array:
    """The table with rows that sum to 1, if they miss it only by rounding. `describe` names a row for an error."""
    wrong = ~((table.data >= 0) & np.isfinite(table.data))
    if wrong.any():
        entry = int(wrong.argmax())
        cause = "negative" if np.isfinite(table.data[entry]) else "non-finite"
        raise InputError(f"{describe(int(entry_rows(table)[entry]))} include the {cause} number {table.data[entry]:g}")
    rows = entry_rows(table)
    sums = np.bincount(rows, table.data, table.shape[0])
    miss = np.abs(sums - 1)
    doubtful = np.flatnonzero(miss > ALWAYS_ROUNDING + _NOISE)
    if len(doubtful):
        failed = doubtful[miss[doubtful] > _rounding(table[doubtful])]
        if len(failed):
            cause = f"sum to {sums[failed[0]]:.6g}, not 1" if sums[failed[0]] else "are all zero or missing"
            others = f" ({len(failed) - 1:,} more rows are wrong too)" if len(failed) > 2 else ""
            raise InputError(f"{describe(int(failed[0]))} {cause}{others}")
    # Rows that are already right keep their bits, so that writing and reading a model changes nothing.
    scale = np.where(miss > 1e-11, sums, 1.0)
    return csr_array((table.data / scale[rows], table.indices, table.indptr), shape=table.shape)


def _rounding(table: csr_array) -> NDArray[np.float64]:
    """How far each row's sum can be moved by cutting its entries to the digits that they show."""
    rows, data = entry_rows(table), np.minimum(table.data, 2.0)
    each = np.zeros(table.shape[0])
    # Two decimals must be rounded to nearest, ties excluded, or the slip in "0.85 0.14" would pass.
    for digits, error in ((6, 1e-6), (5, 1e-5), (4, 1e-4), (3, 1e-3), (2, 0.0049)):
        longer = np.bincount(rows, np.abs(data - data.round(digits)) > _NOISE, len(each))
        each[longer == 0] = error
    return np.minimum(each * np.diff(table.indptr), NEVER_ROUNDING) + _NOISE
