"""Flattens blocks into one row for each step, episode after episode.

The blocks must hold the observations' parts, which are their components before any mapping to symbols.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Flags, Floats, Ints, Singles
from workers.shape import Shape


class Steps(NamedTuple):
    """Each episode has one row for its reset, and then one row for the outcome of each action."""

    rows: Singles  # [rows, columns]: as `Shape.row_size` describes.
    rewards: Floats  # [rows]
    step: Ints  # [rows]: the number of the next step, which is 0 after a reset.
    ended: Flags  # [rows]: whether the episode terminated here, in which case its observation was not read.
    luck: Ints  # [rows]: the episode's number. Episodes that were played with common random numbers have the same.
    symbol: Ints  # [rows]: see `Shape`. It is -1 if the episode was played before the observations were numbered.

    @staticmethod
    def of(blocks: Sequence[Block], shape: Shape) -> Steps:
        pieces = []
        for block in blocks:
            episode, step = np.nonzero(np.not_equal(block.codes.T, shape.padding))
            symbol = (block.codes[step, episode] >> 1).astype(np.int64)
            rows, rewards = block.parts_at(step, episode, shape.padding), block.levels[block.rewards[step, episode]]
            ended = symbol % shape.observations == shape.end
            pieces.append(Steps(rows, rewards, step, ended, block.first_episode + episode, symbol))
        return Steps.joined(pieces)

    @staticmethod
    def joined(pieces: Sequence[Steps]) -> Steps:
        return Steps._make(map(np.concatenate, zip(*pieces, strict=True)))

    def block(self, shape: Shape) -> Block:
        """The inverse of `of`, except that it forgets which actions were drawn uniformly."""
        cells = self.step, np.cumsum(self.step == 0) - 1
        codes = np.full([each.max() + 1 for each in cells], shape.padding, shape.code_type)
        rewards = np.zeros(codes.shape, np.uint32)
        codes[cells], (levels, rewards[cells]) = 2 * self.symbol, np.unique(self.rewards, return_inverse=True)
        return Block(codes, rewards, levels, -1, 0, 0, 0, self.rows[np.argsort(self.step, kind="stable")])

    def only(self, episodes: Ints) -> Steps:
        """The episodes at these positions, in the order that they had."""
        chosen = np.isin(np.cumsum(self.step == 0) - 1, episodes)
        return Steps._make(column[chosen] for column in self)

    @property
    def starts(self) -> Ints:
        """[episodes]: the first row of each."""
        return np.flatnonzero(self.step == 0)

    @property
    def lengths(self) -> Ints:
        """[episodes]: the rows of each."""
        return np.diff(self.starts, append=len(self.step))

    def returns(self, discount: float) -> Floats:
        """[episodes]"""
        weights = np.where(self.step > 0, discount ** np.maximum(self.step - 1.0, 0), 0)
        return np.add.reduceat(weights * self.rewards, self.starts)

    @property
    def acting(self) -> Ints:
        """The rows after which an action was played."""
        return np.flatnonzero(self.step[1:] > 0)


@dataclass(frozen=True)
class StepReader:
    """The reducer that hands every row to the driver."""

    shape: Shape

    def reduce(self, blocks: Sequence[Block]) -> Steps:
        return Steps.of(blocks, self.shape)

    def merge(self, parts: Sequence[Steps]) -> Steps:
        return Steps.joined(parts)
