"""From blocks that hold the parts to rows in the order of play."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.shape import Shape


class Steps(NamedTuple):
    """Each episode has a row for its reset, and then one for what followed each action."""

    rows: NDArray[np.float32]  # [rows, the sensor's row]
    rewards: NDArray[np.float64]  # [rows]
    step: NDArray[np.int64]  # [rows]: the step that comes next, which is 0 after a reset
    ended: NDArray[np.bool_]  # [rows]: the episode terminated, so its observation was not read

    @staticmethod
    def of(blocks: Sequence[Block], shape: Shape) -> Steps:
        parts = []
        for block in blocks:
            episode, step = np.nonzero(np.not_equal(block.codes.T, shape.padding))
            ended = (block.codes[step, episode] >> 1) % shape.observations == shape.end
            rows = block.parts_at(step, episode, shape.padding)
            parts.append((rows, block.levels[block.rewards[step, episode]], step, ended))
        return Steps(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def acting(self) -> NDArray[np.int64]:
        """The rows after which an action was played."""
        return np.flatnonzero(self.step[1:] > 0)
