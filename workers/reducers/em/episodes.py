"""Converts shards into the flat arrays of steps that the Baum-Welch E-step reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.arrays import Floats, Ints, Ints32, Singles
from workers.policies.parts import Encoding
from workers.reducers.em.emissions import relative
from workers.shape import Shape


class Evidence(NamedTuple):
    """The likelihood of each state at some steps, given the parts that were observed just before each step."""

    likelihoods: Singles  # [steps, states], relative to each row's highest.
    log_scales: Singles  # [steps]: each row's highest log-likelihood.
    # Each group is a move, the rows that follow it, and their statistics [rows, statistics].
    groups: list[tuple[int, Ints, Singles]]


class Readings(NamedTuple):
    """The observations' parts, for a model with factored emissions."""

    encoding: Encoding
    parts: Singles  # [steps, parts]: the observation that followed each step.
    previous_move: Ints32  # [steps]: the move before each step, or -1 at the start of an episode.

    def evidence(self, weights: Singles, steps: Ints) -> Evidence:
        """Evaluate the emissions `weights` [moves, statistics, states] at the given steps."""
        previous_move, log_likelihoods, groups = (
            self.previous_move[steps],
            np.zeros((len(steps), weights.shape[2]), np.float32),
            [],
        )
        for move in np.flatnonzero(np.bincount(previous_move + 1)[1:]).tolist():
            rows = np.flatnonzero(previous_move == move)
            statistics = self.encoding(self.parts[steps[rows] - 1])
            log_likelihoods[rows] = statistics @ weights[move]
            groups.append((move, rows, statistics))
        return Evidence(*relative(log_likelihoods), groups)


class Episodes(NamedTuple):
    """Episodes laid end to end: episode i is the steps `offsets[i]:offsets[i + 1]`.

    The observation from reset is a step with reward 0.
    """

    offsets: Ints  # [episodes + 1]
    symbols: Ints32  # [steps]: move * observations + observation.
    bins: NDArray[np.uint8]  # [steps]: the reward's bin.
    rewards: Floats  # [steps]
    readings: Readings | None = None

    def lengths(self, chosen: Ints) -> Ints:
        return self.offsets[chosen + 1] - self.offsets[chosen]

    def steps(self, chosen: Ints) -> Ints:
        """Return the indices of all steps of the chosen episodes, one episode after another."""
        lengths = self.lengths(chosen)
        return np.repeat(self.offsets[chosen] - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())


def without_alphabet(shape: Shape) -> Shape:
    """Return the shape for a model that emits parts, whose symbols tell only whether the episode has ended."""
    return replace(shape, observations=1 + shape.terminates)


@dataclass(frozen=True)
class Reading:
    """The settings by which shards are converted to `Episodes`."""

    shape: Shape
    stop: int  # Steps from this one on are left out.
    cuts: Floats  # [bins - 1]: where one reward bin ends and the next begins
    origin: float = 0.0  # This is subtracted from each reward.
    encoding: Encoding | None = None  # This is set if the model emits the parts, rather than the alphabet's symbols.

    @staticmethod
    def of(shape: Shape, stop: int, levels: Floats, origin: float = 0.0, encoding: Encoding | None = None) -> Reading:
        """Make one reward bin around each of the sorted reward `levels`."""
        return Reading(shape, stop, (levels[1:] + levels[:-1]) / 2, origin, encoding)

    @property
    def modelled(self) -> Shape:
        """The problem's shape as the model sees it."""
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
        moves, observations = np.divmod(symbols, self.shape.observations)
        previous_move = np.roll(moves, 1)
        previous_move[offsets[:-1]] = -1
        readings = Readings(self.encoding, np.concatenate([self._parts(block) for block in blocks]), previous_move)
        return Episodes(
            offsets, moves * self.modelled.observations + (observations == self.shape.end), bins, rewards, readings
        )

    def _parts(self, block: Block) -> Singles:
        episode, row = np.nonzero(np.not_equal(block.codes[: self.stop - block.first_step].T, self.shape.padding))
        return block.parts_at(row, episode, self.shape.padding)[:, : len(self.shape.parts)]
