"""Steps after which an episode is as good as over, although the problem does not say so.

A model file ends an episode with a state that stays and always pays the same. Such steps can be nearly all of a
shard, and would crowd the others out of every batch of EM. An *event* is a step's symbol, and whether its reward is
lower than the step's before, the same or higher.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.shape import Shape

QUIET = 8  # steps that must follow an event for it to count as evidence
EVIDENCE = 20  # times that nothing followed it
TAIL = 2  # steps kept after an ending
WHOLE = 12  # one episode in so many is not cut, so that the model learns that the last state stays


def _events(block: Block, rows: int) -> NDArray[Any]:
    """[rows, episodes]"""
    levels = block.rewards[:rows].astype(np.int32)  # their order is that of the rewards
    return 3 * (block.codes[:rows] >> 1).astype(np.int32) + np.sign(np.diff(levels, axis=0, prepend=levels[:1])) + 1


def sequels(block: Block, rows: int, shape: Shape) -> NDArray[np.int64]:
    """[2, events]: how often reward and observation stayed the same after each event in the first `rows`, and not."""
    if shape.terminates:
        return np.zeros((2, 3 * shape.symbols), np.int64)
    events = _events(block, rows)
    seen, row = events // 3 % shape.observations, np.arange(len(events))[:, None]
    stirs = np.zeros(events.shape, bool)
    stirs[:-1] = events[1:] % 3 != 1  # the step that ends an episode may pay otherwise than those after it
    stirs[1:] |= seen[1:] != seen[:-1]
    followed = row < (stirs * row).max(axis=0)
    quiet = ~followed & (row < len(events) - QUIET)
    return np.stack([np.bincount(events[which], minlength=3 * shape.symbols) for which in (quiet, followed)])


def endings(counted: NDArray[np.int64]) -> NDArray[np.bool_] | None:
    """[events]: those that nothing ever followed, or None if there are none. `counted` is a sum of `sequels`."""
    found = (counted[0] >= EVIDENCE) & (counted[1] == 0)
    return found if found.any() else None


def kept(block: Block, rows: int, ends: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """[rows, episodes]. Where to cut depends on the past alone, so it does not bias the fit."""
    ended = ends[_events(block, rows)]
    whole = (block.first_episode + np.arange(ended.shape[1])) % WHOLE == 0
    return (np.arange(len(ended))[:, None] <= ended.argmax(axis=0) + TAIL) | ~ended.any(axis=0) | whole
