"""The file of `evaluate --out`, which has a row for each episode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from basecamp_dist.loop.evaluation import Measured
from basecamp_dist.problems.problem import Problem
from storage import files
from workers.simulators.gym.session import seed_of
from workers.simulators.gym.simulator import GymSimulator

ENDINGS = ".csv", ".parquet"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")  # A spreadsheet runs a cell that begins with one of these.


def write_episodes(where: str, problem: Problem, measured: Measured, tracked: Sequence[str]) -> None:
    from pyarrow import csv, parquet

    assert (own := measured.listing)
    columns = {"seed": seed_of(own.keys) if isinstance(problem.simulator, GymSimulator) else own.keys}
    listings = {"": own} | ({"rule_": measured.comparison.listing} if measured.comparison else {})
    for prefix, listing in listings.items():
        columns |= {f"{prefix}return": listing.returns, f"{prefix}length": listing.lengths}
    for prefix, listing in listings.items():
        for key, sums in zip(tracked, np.nan_to_num(listing.tracked).T, strict=True):
            name = prefix + key
            while name in columns:
                name = f"info_{name}"
            columns[name] = sums
    sink, table = pa.BufferOutputStream(), pa.table(columns)
    if _path(where).endswith(".csv"):
        csv.write_csv(
            table.rename_columns(["'" * name.lstrip(" ").startswith(_FORMULA_STARTS) + name for name in columns]), sink
        )
    else:
        parquet.write_table(table, sink)
    files.write_file(where, sink.getvalue().to_pybytes())


def _path(where: str) -> str:
    return files.resolve(where)[1].lower()
