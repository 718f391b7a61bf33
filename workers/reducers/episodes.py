"""The reducer that hands whole episodes to the driver. It is for small samples only."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Floats, Ints
from workers.shape import Shape


class Episode(NamedTuple):
    """One episode, from step `Shape.first_step` to its last step."""

    symbols: Ints  # [steps]
    rewards: Floats  # [steps]


@dataclass(frozen=True)
class EpisodeReader:
    """Unpacks blocks into a list of episodes, without their padding."""

    shape: Shape

    def reduce(self, blocks: Sequence[Block]) -> list[Episode]:
        episodes = []
        for block in blocks:
            for codes, rewards in zip(block.codes.T, block.rewards.T, strict=True):
                played = codes != self.shape.padding
                episodes.append(Episode(codes[played].astype(np.int64) >> 1, block.levels[rewards[played]]))
        return episodes

    def merge(self, parts: Sequence[list[Episode]]) -> list[Episode]:
        return [episode for part in parts for episode in part]
