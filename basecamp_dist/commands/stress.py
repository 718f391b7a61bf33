"""`basecamp stress`."""

from __future__ import annotations

import sys
from typing import Annotated

from typer import Exit, Option

from basecamp_dist.commands import options as o
from basecamp_dist.commands.outcome import plain, print_json, working


def stress(
    horizons: Annotated[str, Option(metavar="H,H,...", help="The horizons to try.")] = "100,300,1000,3000,10000",
    out: Annotated[
        str | None, Option(metavar="FILE.html", help="Also write scaling plots here. Needs the plot extra.")
    ] = None,
    seed: o.Seed = 0,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="The most wall time for each run.")] = None,
    workers: o.Workers = None,
    address: o.Address = None,
    quiet: o.Quiet = False,
    as_json: o.Json = False,
) -> None:
    """Measure how steps, time and memory grow with the horizon.

    It learns two built-in problems, lock and undiscounted tiger, at each horizon. That takes minutes by default.
    The runs are not kept.
    """
    with working():
        from basecamp_dist.reporting.document import checked_destination
        from basecamp_dist.reporting.stress import display, ladder
        from storage.errors import InputError
        from storage.files import WINDOWS

        if WINDOWS:
            raise InputError("Windows cannot run the stress test: use WSL")
        parsed_horizons, rows = ladder.parse_horizons(horizons), []
        where = None if out is None else checked_destination(out)
        for row in ladder.climb(parsed_horizons, seed, workers, address, time_limit):
            rows.append(row)
            if not quiet:
                print(
                    display.progress_line(row, len(rows), len(parsed_horizons) * len(ladder.PROBLEMS)), file=sys.stderr
                )
        if where:
            from basecamp_dist.reporting.stress.page import write_plots

            write_plots(where, rows)
    if as_json:
        print_json({"runs": rows, "exponents": ladder.exponents(rows), "report": where})
    else:
        print(display.text(rows) + (f"\nplots: {plain(where)}" if where else ""))
    if any("error" in row for row in rows):
        raise Exit(1)
