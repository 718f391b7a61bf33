"""Picks the parts of a wide observation that the alphabet's tree may split on, at a cost linear in their number.

This is sure independence screening (Fan and Lv, 2008): each part is tested alone for a correlation with a few targets.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from workers.reducers.steps import Steps
from workers.reducers.trees.growing import Binned

MAX_KEPT_PARTS = 128  # At most this many parts pass the screening.
ACTION_GROUPS = 32  # The reward is a separate target for each action, or for this many groups of actions.
CHUNK_PARTS = 128  # Parts are tested this many at a time, which bounds memory and keeps each native call short.


def screened(steps: Steps, parts: int) -> NDArray[np.int64]:
    """Return the sorted parts that predict the reward, their own next value, or the next value of such a part."""
    acting, continuing = steps.acting, ~steps.ended[steps.acting + 1, None]
    groups = steps.rows[acting + 1, parts].astype(np.int64) % ACTION_GROUPS
    played, rewards = groups[:, None] == np.unique(groups), steps.rewards[acting + 1, None]
    by_action = _unit_columns((rewards - (rewards * played).sum(axis=0) / played.sum(axis=0)) * played)
    chunks = [
        _quantile_bins(steps.rows[:, first : min(first + CHUNK_PARTS, parts)]) for first in range(0, parts, CHUNK_PARTS)
    ]

    def next_values(ranks: NDArray[np.uint8]) -> NDArray[np.float32]:
        """Return each part's normalised next value. A terminal step has no observation, so it gets the mean."""
        after = ranks[acting + 1].astype(np.float32)
        return _unit_columns(
            (after - (after * continuing).sum(axis=0) / np.float32(max(continuing.sum(), 1))) * continuing
        )

    def correlations(ranks: NDArray[np.uint8], targets: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return each part's largest absolute correlation with a target or with its own next value.

        The part's square is also tried against the targets, since its two extremes may have the same effect.
        """
        before = _unit_columns(ranks[acting])
        found = [
            before.T @ targets,
            _unit_columns(before**2).T @ targets,
            (before * next_values(ranks)).sum(axis=0)[:, None],
        ]
        return np.abs(np.hstack(found)).max(axis=1)

    # For an unrelated part, correlation * sqrt(rows) is standard normal. Few of all the tests exceed this threshold by
    # chance.
    threshold = (math.sqrt(2 * math.log(parts * MAX_KEPT_PARTS)) + 0.5) / math.sqrt(len(acting))

    def passing(targets: NDArray[np.float32]) -> NDArray[np.int64]:
        scores = np.concatenate([correlations(ranks, targets) for ranks in chunks])
        return np.sort(np.argsort(-scores, kind="stable")[: np.clip((scores > threshold).sum(), 1, MAX_KEPT_PARTS)])

    first = passing(by_action)
    return passing(np.hstack([by_action, next_values(np.hstack(chunks)[:, first])]))


def _quantile_bins(readings: NDArray[np.float32]) -> NDArray[np.uint8]:
    """Return each reading's quantile bin, [rows, parts]."""
    data, ranks = Binned.of(np.ascontiguousarray(readings)), np.zeros(readings.shape, np.uint8)
    ranks[:, data.kept] = data.bins
    return ranks


def _unit_columns(columns: NDArray[np.number]) -> NDArray[np.float32]:
    """Centre each column and scale it to length 1. A constant column becomes all zeros."""
    centred = columns - columns.mean(axis=0, dtype=np.result_type(columns, np.float32))
    lengths = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    return (centred / np.where(lengths > 0, lengths, np.inf)).astype(np.float32, copy=False)
