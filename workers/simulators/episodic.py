"""What the simulators without tables share: turning played episodes into blocks and returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.arrays import Flags, Floats, Indices, Ints, Singles, Words
from workers.compiled import kernel
from workers.draws import GOLDEN, U
from workers.failures.guard import Guard
from workers.playing import Lanes
from workers.rollout import Episodes, Recording, Rollout
from workers.shape import Shape
from workers.work import Returns, Segment

NOTHING_ALLOWED = "the mask allows no action; end the episode there, or allow an action that does nothing"
# A block with at most this many distinct rewards lists each once. With more, it lists every step's reward.
MAX_REWARD_LEVELS = 256


@dataclass(frozen=True)
class Played:
    """A batch of finished episodes.

    Row 0 is the observation from reset, and row t + 1 is step t. The rows go on to the end of the longest episode.
    """

    codes: Indices  # [rows, episodes], as in a Block
    rewards: Floats  # [rows, episodes], 0 outside the episode
    lengths: Ints  # [episodes], in steps
    cut: Flags  # [episodes]: whether it was still going when the segment stopped
    parts: Singles | None = None  # as in a Block
    tracked: Floats | None = None  # as in a Listing

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def filled(self) -> Flags:
        """[rows, episodes]: true where a cell belongs to its episode, and false where it is padding."""
        return np.arange(len(self.codes))[:, None] <= self.lengths

    def between(self, low: int, high: int) -> Played:
        """Return the episodes `low:high`."""
        lengths, owner = self.lengths[low:high], np.nonzero(self.filled)[1]
        cells = slice(lengths.max() + 1), slice(low, high)
        parts = None if self.parts is None else self.parts[(low <= owner) & (owner < high)]
        tracked = None if self.tracked is None else self.tracked[low:high]
        return Played(self.codes[cells], self.rewards[cells], lengths, self.cut[low:high], parts, tracked)

    @staticmethod
    def joined(pieces: Sequence[Played], padding: int) -> Played:
        rows = max(len(each.codes) for each in pieces)

        def side_by_side(columns: Iterable[NDArray[Any]], fill: int) -> NDArray[Any]:
            return np.hstack([np.pad(each, ((0, rows - len(each)), (0, 0)), constant_values=fill) for each in columns])

        parts = None
        if own := [each.parts for each in pieces if each.parts is not None]:
            row = np.concatenate([np.nonzero(each.filled)[0] for each in pieces])
            parts = np.concatenate(own)[np.argsort(row, kind="stable")]
        codes, rewards = (
            side_by_side((each.codes for each in pieces), padding),
            side_by_side((each.rewards for each in pieces), 0),
        )
        lengths, cut = np.concatenate([each.lengths for each in pieces]), np.concatenate([each.cut for each in pieces])
        return Played(codes, rewards, lengths, cut, parts, _joined([each.tracked for each in pieces]))


def _joined(tracked: list[Floats | None]) -> Floats | None:
    present = [each for each in tracked if each is not None]
    return np.concatenate(present) if present else None


def recording_for(shape: Shape, segment: Segment, lanes: Lanes) -> Recording:
    """Allocate a recording for whole episodes, with the observations from reset in its first row."""
    size = segment.stop + 1, len(lanes.keys)
    recording = Recording(
        np.empty(size, shape.code_type),
        np.empty(size),
        -1,
        [lanes.rows.copy()] if segment.parts and shape.parts else None,
    )
    recording.codes[0], recording.rewards[0] = 2 * lanes.symbols, 0
    return recording


def play_out(rollout: Rollout, episodes: Episodes, lanes: Lanes, into: Recording, deadline: float) -> Played:
    """Play episodes that have just been reset to their end."""
    lengths = rollout.play(episodes, lanes, into, deadline)
    rows, cut = lengths.max() + 1, np.zeros(len(lengths), bool)
    cut[episodes.live] = True
    parts = None if into.parts is None else np.concatenate(into.parts)
    return Played(into.codes[:rows], np.asarray(into.rewards[:rows], np.float64), lengths, cut, parts)


class Episodic(ABC):
    """The base of the simulators that play whole episodes, and then make blocks or returns of them."""

    shape: Shape
    guard: Guard

    @property
    def failures(self) -> int:
        return self.guard.failures

    @abstractmethod
    def block_episodes(self, segment: Segment) -> int:
        """The number of episodes in each of the segment's blocks, except perhaps the last."""

    @abstractmethod
    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        """Play the segment's episodes, `block_episodes` at a time."""

    @abstractmethod
    def close(self) -> None: ...

    def given(self, played: Iterable[Played]) -> Episodic:
        return _Prerecorded(self, played)

    def record(self, segment: Segment, deadline: float) -> Iterator[Block]:
        first_step, first_episode = max(segment.record_from, -1), segment.first_episode
        for played in self.play(segment, deadline):
            codes, rewards = played.codes[first_step + 1 :], played.rewards[first_step + 1 :]
            if not len(codes):  # Every episode ended before the first step to record.
                codes, rewards = np.full((1, len(played)), self.shape.padding, codes.dtype), np.zeros((1, len(played)))
            indices, levels = _index_rewards(rewards.ravel())
            yield Block(
                np.ascontiguousarray(codes),
                indices.reshape(codes.shape),
                levels,
                first_step=first_step,
                first_episode=first_episode,
                layer=segment.layer,
                steps=int(played.lengths.sum()),
                parts=played.parts,
                random_steps_only=segment.random_steps_only,
            )
            first_episode += len(played)

    def returns(self, segment: Segment, deadline: float) -> Returns:
        returns, lengths, tracked, cut = [], [], [], 0
        for played in self.play(segment, deadline):
            returns.append(_discounted_returns(np.ascontiguousarray(played.rewards[1:]), float(self.shape.discount)))
            lengths.append(played.lengths)
            tracked.append(played.tracked)
            cut += int(played.cut.sum())
        return Returns(np.concatenate(returns), np.concatenate(lengths), cut, _joined(tracked))


class _Prerecorded(Episodic):
    """Hands out episodes that were played elsewhere, in exactly the blocks that one simulator would have made."""

    def __init__(self, simulator: Episodic, played: Iterable[Played]) -> None:
        self.shape, self._simulator, self._left = simulator.shape, simulator, deque(played)
        self.guard = simulator.guard

    def block_episodes(self, segment: Segment) -> int:
        return self._simulator.block_episodes(segment)

    def close(self) -> None:
        self._simulator.close()

    def play(self, segment: Segment, deadline: float) -> Iterator[Played]:
        for done in range(0, segment.episodes, per_block := self.block_episodes(segment)):
            pieces, wanted = [], min(per_block, segment.episodes - done)
            while wanted:
                if len(piece := self._left.popleft()) > wanted:
                    self._left.appendleft(piece.between(wanted, len(piece)))
                    piece = piece.between(0, wanted)
                pieces.append(piece)
                wanted -= len(piece)
            yield Played.joined(pieces, self.shape.padding)


@kernel
def _discounted_returns(rewards: Floats, discount: float) -> Floats:
    returns, weight = np.zeros(rewards.shape[1]), 1.0
    for step in range(len(rewards)):
        for i in range(len(returns)):
            returns[i] += weight * rewards[step, i]
        weight *= discount
    return returns


def _index_rewards(rewards: Floats) -> tuple[NDArray[np.uint32], Floats]:
    """Dictionary-encode the rewards: return each one's index, and the values that the indices point to."""
    rewards = rewards + 0.0  # This turns -0.0 into 0.0.
    slots, table = _hash_slots(rewards.view(np.uint64))
    if not len(slots):
        return np.arange(len(rewards), dtype=np.uint32), rewards
    found = table.view(np.float64)
    levels = np.sort(found[~np.isnan(found)])
    return np.searchsorted(levels, found).astype(np.uint32).take(slots), levels


@kernel
def _hash_slots(bits: Words) -> tuple[NDArray[np.uint16], Words]:
    """Put the bit patterns of floats in a hash table with linear probing, and return their slots and the table.

    The table has 2**10 slots, and a free one holds a NaN. No slots are returned if there are too many distinct values.
    """
    free, count = ~U(0), 0
    slots, table = np.empty(len(bits), np.uint16), np.full(1024, free)
    for i in range(len(bits)):
        slot = ((bits[i] ^ (bits[i] >> U(32))) * GOLDEN) >> U(54)
        while table[slot] != bits[i]:
            if table[slot] != free:
                slot = (slot + U(1)) & U(1023)
            elif count == MAX_REWARD_LEVELS:
                return slots[:0], table
            else:
                table[slot], count = bits[i], count + 1
        slots[i] = slot
    return slots, table
