"""Flattens blocks into one row for each step, episode after episode.

The blocks must hold the observations' parts, which are their components before any mapping to symbols.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Flags, Floats, Ints, Singles
from workers.shape import Shape


class Steps(NamedTuple):
    """Each episode has one row for its reset, and then one row for the outcome of each action."""

    rows: Singles  # [rows, columns]: the parts, then the action just played, then any action mask.
    rewards: Floats  # [rows]
    step: Ints  # [rows]: the number of the next step, which is 0 after a reset.
    ended: Flags  # [rows]: whether the episode terminated here, in which case its observation was not read.
    luck: Ints  # [rows]: the episode's number. Episodes that were played with common random numbers have the same.

    @staticmethod
    def of(blocks: Sequence[Block], shape: Shape) -> Steps:
        pieces = []
        for block in blocks:
            episode, step = np.nonzero(np.not_equal(block.codes.T, shape.padding))
            ended = (block.codes[step, episode] >> 1) % shape.observations == shape.end
            rows = block.parts_at(step, episode, shape.padding)
            pieces.append(
                Steps(rows, block.levels[block.rewards[step, episode]], step, ended, block.first_episode + episode)
            )
        return Steps.joined(pieces)

    @staticmethod
    def joined(pieces: Sequence[Steps]) -> Steps:
        return Steps._make(map(np.concatenate, zip(*pieces, strict=True)))

    def returns(self, discount: float) -> Floats:
        """[episodes]"""
        weights = np.where(self.step > 0, discount ** np.maximum(self.step - 1.0, 0), 0)
        return np.add.reduceat(weights * self.rewards, np.flatnonzero(self.step == 0))

    @property
    def acting(self) -> Ints:
        """The rows after which an action was played."""
        return np.flatnonzero(self.step[1:] > 0)
