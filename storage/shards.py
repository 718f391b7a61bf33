"""Scratch shards: the trajectories of one work item, as an uncompressed Arrow IPC stream.

docs/formats.md gives the schema.
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from storage.files import WINDOWS

FORMAT_VERSION = 2


class DamagedShard(Exception):
    """The file is missing, or is not what its writer wrote."""


@dataclass(frozen=True)
class Block:
    """A batch of episodes, one in each column. Row r holds step `first_step + r` of each."""

    codes: NDArray[Any]  # [rows, episodes] unsigned: 2 * symbol + (1 if the action was drawn uniformly)
    rewards: NDArray[Any]  # [rows, episodes] unsigned: indices into `levels`
    levels: NDArray[np.float64]  # [distinct rewards]
    first_step: int  # This is -1 if row 0 is the observation from reset.
    first_episode: int
    layer: int  # In a sweep, the step that the episodes were played to count.
    steps: int  # This counts all the simulated steps, including those that were not recorded.
    # [cells, numbers]: one row for each cell of `codes` that is not padding, in row-major order. It holds the
    # observation's parts, the action played, any mask and any parts of that action. It is None unless parts were
    # requested.
    parts: NDArray[np.float32] | None = None
    # Another learner's policy played the episodes. Its choices depend on what this one does not remember, so only the
    # steps whose actions were drawn uniformly give unbiased counts.
    random_steps_only: bool = False

    def parts_at(self, rows: NDArray[Any], episodes: NDArray[Any], padding: int) -> NDArray[np.float32]:
        """Return the rows of `parts` for the given cells. `padding` is the code that follows an episode's end."""
        assert self.parts is not None
        return self.parts[(self.codes != padding).cumsum().reshape(self.codes.shape)[rows, episodes] - 1]


@dataclass(frozen=True)
class Shard:
    """A written shard's path, with the size and checksum that a reader verifies."""

    path: str
    size: int
    checksum: int
    steps: int


_METADATA_FIELDS = ("first_step", "first_episode", "layer", "steps", "random_steps_only")


class _HashingFile(io.FileIO):
    """A file that hashes bytes as they are written, while they are still in the CPU's cache."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w")
        self.hash, self.size = xxhash.xxh3_64(), 0

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self.hash.update(view)
        self.size, done = self.size + len(view), 0
        while done < len(view):
            done += super().write(view[done:])
        return done


def _as_arrow(numbers: NDArray[Any]) -> pa.Array:
    """Share the memory of an array. Arrow's own conversions import pandas if it is installed, in every worker."""
    flat = numbers.ravel()
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), flat.size, [None, pa.py_buffer(flat)])


def _as_numpy(numbers: pa.Array) -> NDArray[Any]:
    kind = "f" if pa.types.is_floating(numbers.type) else "u" if pa.types.is_unsigned_integer(numbers.type) else "i"
    whole = np.frombuffer(memoryview(numbers.buffers()[1]).toreadonly(), f"{kind}{numbers.type.byte_width}")
    return whole[numbers.offset : numbers.offset + len(numbers)]


def _to_batch(block: Block) -> pa.RecordBatch:
    reward = pa.DictionaryArray.from_arrays(_as_arrow(block.rewards), _as_arrow(block.levels), safe=False)
    columns = {"code": _as_arrow(block.codes), "reward": reward}
    if block.parts is not None:  # All parts go in the first cell's list, so that padding takes no room.
        offsets = np.full(block.codes.size + 1, block.parts.size)
        offsets[0] = 0
        columns["parts"] = pa.LargeListArray.from_arrays(_as_arrow(offsets), _as_arrow(block.parts))
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def write_shard(path: Path, blocks: Iterable[Block]) -> Shard:
    """Write at least one block. Each is written before the next is asked for, so they may share buffers."""
    rest = iter(blocks)
    first = next(rest)
    schema = _to_batch(first).schema.with_metadata({"format_version": str(FORMAT_VERSION)})
    options, steps = pa.ipc.IpcWriteOptions(use_threads=False), 0
    try:
        with _HashingFile(path) as file, pa.ipc.new_stream(file, schema, options=options) as writer:
            for block in chain([first], rest):
                numbers = {name: str(int(getattr(block, name))) for name in _METADATA_FIELDS}
                numbers["episodes"] = str(block.codes.shape[1])
                numbers["width"] = str(0 if block.parts is None else block.parts.shape[1])
                writer.write_batch(_to_batch(block), custom_metadata=numbers)
                steps += block.steps
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return Shard(str(path), file.size, file.hash.intdigest(), steps)


def read_shard(shard: Shard) -> list[Block]:
    """Verify the file's size and checksum, then memory-map its blocks without copying them."""
    try:
        with (pa.OSFile if WINDOWS else pa.memory_map)(shard.path) as file:  # Windows cannot delete a mapped file.
            data = file.read_buffer()
    except OSError as error:
        raise DamagedShard(f"{shard.path} cannot be read: {error}") from None
    if data.size != shard.size or xxhash.xxh3_64_intdigest(data) != shard.checksum:
        raise DamagedShard(f"{shard.path} does not match its checksum")
    reader = pa.ipc.open_stream(data, options=pa.ipc.IpcReadOptions(use_threads=False))
    return [_to_block(*batch) for batch in reader.iter_batches_with_custom_metadata()]


def _to_block(batch: pa.RecordBatch, metadata: pa.KeyValueMetadata) -> Block:
    episodes, reward = int(metadata[b"episodes"]), batch["reward"]
    row_length, numbers = int(metadata[b"width"]), {name: int(metadata[name.encode()]) for name in _METADATA_FIELDS}
    return Block(
        _as_numpy(batch["code"]).reshape(-1, episodes),
        _as_numpy(reward.indices).reshape(-1, episodes),
        _as_numpy(reward.dictionary),
        numbers["first_step"],
        numbers["first_episode"],
        numbers["layer"],
        numbers["steps"],
        random_steps_only=bool(numbers["random_steps_only"]),
        parts=_as_numpy(batch["parts"].values).reshape(-1, row_length) if row_length else None,
    )
