"""Kept trajectories: a folder of Parquet files, one a work item. docs/clusters.md gives the schema."""

from __future__ import annotations

from collections.abc import Iterable

import pyarrow as pa
import xxhash

from storage import files
from storage.readings import is_ordinary, unmarked

FORMAT_VERSION = 1

SCHEMA = pa.schema(
    [
        ("item", pa.string()),
        ("episode", pa.int64()),
        ("step", pa.int32()),
        ("action", pa.int32()),
        ("observation", pa.int32()),
        ("reward", pa.float64()),
        ("uniform", pa.bool_()),
    ],
    metadata={"format_version": str(FORMAT_VERSION)},
)


def schema_with(parts: list[str], masks: bool) -> pa.Schema:
    """With a column for each of these parts, and where masks replace actions, one for the action that was asked for."""
    fields = [*SCHEMA, *[pa.field("requested", pa.int32())] * masks]
    for name in parts:
        while name in (field.name for field in fields):
            name += "_part"
        fields.append(pa.field(name, pa.float32()))
    return pa.schema(fields, SCHEMA.metadata)


def first_episode_id(item: str) -> int:
    """An item's episodes count up from a 62-bit hash of its name, so writers need not agree on anything."""
    return xxhash.xxh3_64_intdigest(item.encode()) >> 2


def locate(folder: str, item: str) -> str:
    return files.join(files.absolute(folder), f"{item}.parquet")


def write_item(location: str, batches: Iterable[pa.RecordBatch], schema: pa.Schema = SCHEMA) -> None:
    """Writing an item again replaces its file, so a retry adds no rows."""
    import pyarrow.parquet as pq

    counters = dict.fromkeys(("episode", "step"), "DELTA_BINARY_PACKED")
    others = [name for name in schema.names if name not in counters]
    with (
        files.replacing(location) as stream,
        pq.ParquetWriter(stream, schema, compression="zstd", use_dictionary=others, column_encoding=counters) as writer,
    ):
        for batch in batches:
            writer.write_batch(pa.record_batch(list(map(_as_given, batch.columns)), schema=batch.schema))


def _as_given(column: pa.Array) -> pa.Array:
    """A part's column gets NaN and infinity back in place of their markers. Other columns stay as they are."""
    if column.type != pa.float32() or is_ordinary(readings := column.fill_null(0).to_numpy()).all():
        return column
    return pa.array(unmarked(readings), mask=column.is_null().to_numpy(zero_copy_only=False))
