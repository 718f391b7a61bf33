"""Shards as the E-step reads them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.policies.parts import Encoding
from workers.reducers.em.emissions import relative
from workers.shape import Shape


class Evidence(NamedTuple):
    """What the parts that were seen before each of some steps say about its state."""

    likelihoods: NDArray[np.float32]  # [steps, states], against each row's highest
    tops: NDArray[np.float32]  # [steps]: the logarithm of that
    groups: list[tuple[int, NDArray[np.int64], NDArray[np.float32]]]  # a move, the steps after it, and their statistics


class Readings(NamedTuple):
    encoding: Encoding
    parts: NDArray[np.float32]  # [steps, parts]: those that each step showed
    came: NDArray[np.int32]  # [steps]: the move before it, or -1 at an episode's start

    def evidence(self, weights: NDArray[np.float32], steps: NDArray[np.int64]) -> Evidence:
        """weights: [moves, statistics, states]"""
        came, fits, groups = self.came[steps], np.zeros((len(steps), weights.shape[2]), np.float32), []
        for move in np.flatnonzero(np.bincount(came + 1)[1:]).tolist():
            rows = np.flatnonzero(came == move)
            statistics = self.encoding(self.parts[steps[rows] - 1])
            fits[rows] = statistics @ weights[move]
            groups.append((move, rows, statistics))
        return Evidence(*relative(fits), groups)


class Episodes(NamedTuple):
    """Episode i is the steps `offsets[i]:offsets[i + 1]`. The observation from reset is a step with reward 0."""

    offsets: NDArray[np.int64]  # [episodes + 1]
    symbols: NDArray[np.int32]  # [steps]
    bins: NDArray[np.uint8]  # [steps]
    rewards: NDArray[np.float64]  # [steps]
    readings: Readings | None = None

    def lengths(self, chosen: NDArray[np.int64]) -> NDArray[np.int64]:
        return self.offsets[chosen + 1] - self.offsets[chosen]

    def steps(self, chosen: NDArray[np.int64]) -> NDArray[np.int64]:
        """Of these episodes, one after another."""
        lengths = self.lengths(chosen)
        return np.repeat(self.offsets[chosen] - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())


def without_alphabet(shape: Shape) -> Shape:
    """Where the parts themselves are read, an observation's symbol tells only whether the episode has ended."""
    return replace(shape, observations=1 + shape.terminates)


@dataclass(frozen=True)
class Reading:
    """How shards become `Episodes`."""

    shape: Shape
    stop: int  # later steps are left out
    cuts: NDArray[np.float64]  # [bins - 1]: where one reward bin ends and the next begins
    origin: float = 0.0  # taken off each reward
    encoding: Encoding | None = None  # of the parts, if those are read in place of the alphabet

    @staticmethod
    def of(
        shape: Shape, stop: int, levels: NDArray[np.float64], origin: float = 0.0, encoding: Encoding | None = None
    ) -> Reading:
        """With a bin round each of the sorted `levels`."""
        return Reading(shape, stop, (levels[1:] + levels[:-1]) / 2, origin, encoding)

    @property
    def modelled(self) -> Shape:
        return without_alphabet(self.shape) if self.encoding else self.shape

    def episodes(self, blocks: Sequence[Block]) -> Episodes:
        pieces = []
        for block in blocks:
            rows = self.stop - block.first_step
            codes, indices = block.codes[:rows].T, block.rewards[:rows].T
            played = codes != self.shape.padding
            indices = indices[played]
            bins = np.searchsorted(self.cuts, block.levels).astype(np.uint8)
            pieces.append((played.sum(axis=1), codes[played], bins[indices], (block.levels - self.origin)[indices]))
        lengths, codes, bins, rewards = map(np.concatenate, zip(*pieces, strict=True))
        offsets, symbols = np.concatenate([[0], np.cumsum(lengths)]), (codes >> 1).astype(np.int32)
        if not self.encoding:
            return Episodes(offsets, symbols, bins, rewards)
        moves, seen = np.divmod(symbols, self.shape.observations)
        came = np.roll(moves, 1)
        came[offsets[:-1]] = -1
        readings = Readings(self.encoding, np.concatenate([self._parts(block) for block in blocks]), came)
        return Episodes(offsets, moves * self.modelled.observations + (seen == self.shape.end), bins, rewards, readings)

    def _parts(self, block: Block) -> NDArray[Any]:
        episode, row = np.nonzero(np.not_equal(block.codes[: self.stop - block.first_step].T, self.shape.padding))
        return block.parts_at(row, episode, self.shape.padding)[:, : len(self.shape.parts)]
