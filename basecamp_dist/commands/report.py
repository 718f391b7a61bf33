"""`basecamp report`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

from basecamp_dist.commands import options as o
from basecamp_dist.commands.outcome import plain, print_json, working


def report(
    run: o.RunName,
    out: Annotated[
        str | None, Option(metavar="FILE.html", help="A path or an s3:// URI.", show_default="report.html in the run")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Write one HTML page about a run: its value, behaviour, exploration and time.

    The page works offline, and the run may be unfinished. Needs the plot extra.
    """
    with working():
        from basecamp_dist.reporting import page

        where = page.report(run, out)
    if as_json:
        print_json({"report": where})
    else:
        print(plain(where))
