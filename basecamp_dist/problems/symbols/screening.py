"""Picks the parts of a wide observation that an alphabet may ask about, at a cost that is linear in their number.

This is sure independence screening (Fan and Lv, 2008): each part is tested alone for a correlation with a few targets.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from workers.reducers.steps import Steps
from workers.reducers.trees.growing import Binned

KEPT = 128  # The most parts that pass.
ACTION_GROUPS = 32  # The reward is a separate target for each action, or for this many groups of actions.
COLUMNS = 128  # Parts are tested this many at a time, which bounds memory and keeps each native call short.


def screened(steps: Steps, parts: int) -> NDArray[np.int64]:
    """The parts, in order, that predict the reward, their own next value, or the next value of a part that does."""
    acting, going = steps.acting, ~steps.ended[steps.acting + 1, None]
    groups = steps.rows[acting + 1, parts].astype(np.int64) % ACTION_GROUPS
    played, rewards = groups[:, None] == np.unique(groups), steps.rewards[acting + 1, None]
    by_action = _unit((rewards - (rewards * played).sum(axis=0) / played.sum(axis=0)) * played)
    chunks = [_ranks(steps.rows[:, first : min(first + COLUMNS, parts)]) for first in range(0, parts, COLUMNS)]

    def later(ranks: NDArray[np.uint8]) -> NDArray[np.float32]:
        """Nothing is read when an episode terminates, so those rows are given the mean."""
        after = ranks[acting + 1].astype(np.float32)
        return _unit((after - (after * going).sum(axis=0) / np.float32(max(going.sum(), 1))) * going)

    def correlations(ranks: NDArray[np.uint8], targets: NDArray[np.float32]) -> NDArray[np.float32]:
        """Each part's strongest. Its square is tried too, since the extremes of a reading may be alike."""
        before = _unit(ranks[acting])
        found = [before.T @ targets, _unit(before**2).T @ targets, (before * later(ranks)).sum(axis=0)[:, None]]
        return np.abs(np.hstack(found)).max(axis=1)

    # Times the root of the rows, a chance correlation is standard normal. Few of all the tests come above this level.
    level = (math.sqrt(2 * math.log(parts * KEPT)) + 0.5) / math.sqrt(len(acting))

    def passing(targets: NDArray[np.float32]) -> NDArray[np.int64]:
        scores = np.concatenate([correlations(ranks, targets) for ranks in chunks])
        return np.sort(np.argsort(-scores, kind="stable")[: np.clip((scores > level).sum(), 1, KEPT)])

    first = passing(by_action)
    return passing(np.hstack([by_action, later(np.hstack(chunks)[:, first])]))


def _ranks(readings: NDArray[np.float32]) -> NDArray[np.uint8]:
    """[rows, parts]: each reading's quantile bin."""
    data, ranks = Binned.of(np.ascontiguousarray(readings)), np.zeros(readings.shape, np.uint8)
    ranks[:, data.kept] = data.bins
    return ranks


def _unit(columns: NDArray[np.number]) -> NDArray[np.float32]:
    """Each column with the mean 0 and the length 1, or all 0 if it is constant."""
    centred = columns - columns.mean(axis=0, dtype=np.result_type(columns, np.float32))
    lengths = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    return (centred / np.where(lengths > 0, lengths, np.inf)).astype(np.float32, copy=False)
