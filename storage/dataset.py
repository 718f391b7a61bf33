"""Writes the trajectories that `--keep-shards` keeps: one Parquet file for each work item.

docs/clusters.md gives the schema.
"""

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
    """Extend the schema by a column for each part. With `masks`, also add the action requested before masking."""
    fields = list(SCHEMA)
    if masks:
        fields.append(pa.field("requested", pa.int32()))
    for name in parts:
        while name in (field.name for field in fields):
            name += "_part"
        fields.append(pa.field(name, pa.float32()))
    return pa.schema(fields, SCHEMA.metadata)


def first_episode_id(item: str) -> int:
    """Return a 62-bit hash of the item's name. Its episode ids count up from there, so writers need not coordinate."""
    return xxhash.xxh3_64_intdigest(item.encode()) >> 2


def locate(folder: str, item: str) -> str:
    return files.join(files.absolute(folder), f"{item}.parquet")


def write_item(location: str, batches: Iterable[pa.RecordBatch], schema: pa.Schema = SCHEMA) -> None:
    """Write one work item's file. Writing it again replaces the file, so a retry adds no rows."""
    import pyarrow.parquet as pq

    counters = dict.fromkeys(("episode", "step"), "DELTA_BINARY_PACKED")
    others = [name for name in schema.names if name not in counters]
    with (
        files.replacing(location) as stream,
        pq.ParquetWriter(stream, schema, compression="zstd", use_dictionary=others, column_encoding=counters) as writer,
    ):
        for batch in batches:
            writer.write_batch(pa.record_batch(list(map(_without_markers, batch.columns)), schema=batch.schema))


def _without_markers(column: pa.Array) -> pa.Array:
    """Restore NaN and infinity in a part's column, in place of their markers. Other columns are unchanged."""
    if column.type != pa.float32() or is_ordinary(readings := column.fill_null(0).to_numpy()).all():
        return column
    return pa.array(unmarked(readings), mask=column.is_null().to_numpy(zero_copy_only=False))
