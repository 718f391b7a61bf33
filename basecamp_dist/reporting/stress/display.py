"""Formats a stress test's results as a table, for both the terminal and the HTML page."""

from __future__ import annotations

from collections.abc import Sequence

from basecamp_dist.problems.names import printable
from basecamp_dist.reporting.stress.ladder import COSTS, PROBLEMS, Row, exponents
from basecamp_dist.reporting.units import duration, number

HEADINGS = ["problem", "horizon", "value", *(cost.heading for cost in COSTS.values())]


def cells(rows: Sequence[Row]) -> list[list[str]]:
    """Return the table's body: for each problem, a row for each run and then a row of growth exponents."""
    table, growth = [], exponents(rows)
    for problem in PROBLEMS:
        for row in (row for row in rows if row["problem"] == problem):
            value = "failed" if "error" in row else number(row["value"]) + ("*" if row["cut_short"] else "")
            costs = ["-" if row.get(cost) is None else unit(row[cost]) for cost, (_, unit) in COSTS.items()]
            table.append([problem, str(row["horizon"]), value, *costs])
        table.append([problem, "growth", "", *("-" if k is None else f"H^{k:.2f}" for k in growth[problem].values())])
    return table


def notes(rows: Sequence[Row]) -> list[str]:
    failed = [row for row in rows if "error" in row]
    found = [f"{row['problem']} failed at horizon {row['horizon']}: {printable(row['error'])}" for row in failed]
    if any(row.get("cut_short") for row in rows):
        found.append("* The time limit cut this run short (a ring in the plots), so the exponents leave it out.")
    return found


def text(rows: Sequence[Row]) -> str:
    table = [HEADINGS, *cells(rows)]
    column_sizes = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join([name.ljust(column_sizes[0]), *map(str.rjust, rest, column_sizes[1:])]) for name, *rest in table]
    return "\n".join([*lines, *notes(rows)])


def progress_line(row: Row, done: int, total: int) -> str:
    outcome = "failed" if "error" in row else f"value {number(row['value'])} in {duration(row['seconds'])}"
    return f"[{done}/{total}] {row['problem']} at horizon {row['horizon']}: {outcome}"
