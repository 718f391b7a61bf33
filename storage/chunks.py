"""Chunks of kept episodes: Arrow IPC files, each named by its number and its checksum.

docs/formats.md gives the schema.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from storage.errors import InputError

FORMAT_VERSION = 1
NAME = re.compile(r"(?P<number>\d{8})-(?P<checksum>[0-9a-f]{16})\.arrow")
MAX_BYTES = 2**31

SCALARS = {"reward": pa.float64(), "step": pa.int64(), "ended": pa.bool_(), "luck": pa.int64(), "symbol": pa.int64()}
Columns = tuple[NDArray[Any], ...]  # The rows, and then the SCALARS.


class DamagedChunk(Exception):
    """The message completes a sentence that begins with the chunk's name."""


def _schema(row_size: int) -> pa.Schema:
    return pa.schema({"row": pa.list_(pa.float32(), row_size)} | SCALARS)


def pack(columns: Columns, number: int) -> tuple[str, bytes]:
    """Return a chunk's name and its contents."""
    rows, *others = columns
    schema, sink = (
        _schema(rows.shape[1]).with_metadata({"format_version": str(FORMAT_VERSION)}),
        pa.BufferOutputStream(),
    )
    with pa.ipc.new_file(sink, schema, options=pa.ipc.IpcWriteOptions(use_threads=False)) as writer:
        writer.write_batch(
            pa.record_batch([pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1]), *others], schema)
        )
    data = sink.getvalue().to_pybytes()
    return f"{number:08}-{xxhash.xxh3_64_hexdigest(data)}.arrow", data


def unpack(name: str, data: bytes, row_size: int, horizon: int, symbols: int) -> Columns:
    """Raises DamagedChunk unless it holds whole episodes of a problem with these sizes."""
    if not name.endswith(f"-{xxhash.xxh3_64_hexdigest(data)}.arrow"):
        raise DamagedChunk("does not match its checksum")
    try:
        table = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        table.validate(full=True)
        version = int((table.schema.metadata or {})[b"format_version"])
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise DamagedChunk(f"is no chunk of episodes ({error!s:.200})") from None
    if version > FORMAT_VERSION:
        raise InputError(f"the kept episodes in {name} have format version {version}: upgrade basecamp-dist")
    if table.schema != _schema(row_size) or any(column.null_count for column in table.columns):
        raise DamagedChunk("has the columns of another problem")
    rows = table["row"].combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(-1, row_size)
    rewards, step, ended, luck, symbol = (table[each].to_numpy() for each in SCALARS)
    if not (_are_episodes(step, horizon) and np.isfinite(rows).all() and np.isfinite(rewards).all()):
        raise DamagedChunk("does not hold whole episodes")
    if symbol.max() >= symbols or (np.diff(symbol < 0) & (step[1:] > 0)).any():
        raise DamagedChunk("has the symbols of another problem")
    return rows, rewards, step, ended, luck, symbol


def _are_episodes(step: NDArray[Any], horizon: int) -> bool:
    follows = (step == 0) | (step == np.append(-1, step[:-1]) + 1)
    return bool(len(step) and follows.all() and 0 < step.max() <= horizon)
