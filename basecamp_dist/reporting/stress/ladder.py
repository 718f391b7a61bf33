"""Learn each problem at each horizon, and fit how the costs grow."""

from __future__ import annotations

import json
import math
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from subprocess import PIPE
from typing import Any, NamedTuple

from basecamp_dist.loop.settings import Settings, whole
from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.names import quoted
from basecamp_dist.reporting import units
from basecamp_dist.run.cluster import Placement
from storage.errors import InputError, RunError

PROBLEMS = ("lock", "tiger")  # The lock changes with time and tiger does not. Neither is discounted here.


class Cost(NamedTuple):
    heading: str
    format: Callable[[float], str]


COSTS = {
    "steps": Cost("steps", units.count),
    "seconds": Cost("time", units.duration),
    "driver_bytes": Cost("driver memory", units.size),
    "worker_bytes": Cost("worker memory", units.size),
    "shard_bytes": Cost("shards", units.size),
}
GRACE_SECONDS = 20  # An interrupted run gets this long to stop its workers before it is killed.

Row = dict[str, Any]  # One run's entry in the `runs` list of the JSON output.


def parse_horizons(text: str) -> list[int]:
    """Parse --horizons into a sorted list without duplicates."""
    try:
        horizons = sorted({whole("horizons", float(part), 1) for part in text.split(",")})
    except ValueError:
        raise InputError(f"--horizons takes whole numbers from 1 up, as in 100,300,1000, not {quoted(text)}") from None
    check_limit("steps", horizons[-1], "the horizon")
    return horizons


def climb(
    horizons: Sequence[int], seed: int, workers: int | None, address: str | None, time_limit: float | None
) -> Iterator[Row]:
    """Learn each problem at each horizon, and yield a row for each run.

    A failed run's row has an `error`, and that problem's longer horizons are skipped. If the very first run fails,
    its error is raised instead.
    """
    Settings(seed=seed, time_limit=time_limit)  # This validates the two values.
    workers = Placement.checked(workers, address).workers  # Settled here, so that each run does not repeat the notice.
    # Kernels compile on first use, which would otherwise count against the shortest horizon.
    _in_new_process([{"problem": name, "horizon": 4, "iterations": 2, "workers": 0} for name in PROBLEMS])
    options = {"discount": 1, "seed": seed, "workers": workers, "address": address, "time_limit": time_limit}
    for problem in PROBLEMS:
        for horizon in horizons:
            row: Row = {"problem": problem, "horizon": horizon}
            found = _in_new_process([row | options])
            if "error" not in found:
                yield row | found | {"cut_short": found["limit"] == "time"}
            elif (problem, horizon) == (PROBLEMS[0], horizons[0]):
                raise (InputError if found["refused"] else RunError)(found["error"])
            else:
                yield row | {"error": found["error"]}
                break


def exponents(rows: Sequence[Row]) -> dict[str, dict[str, float | None]]:
    """Fit k in cost ∝ horizon^k, for each problem and cost.

    It is None unless at least two runs finished without being cut short.
    """

    def slope(problem: str, cost: str) -> float | None:
        complete = [row for row in rows if row["problem"] == problem and row.get(cost) and not row["cut_short"]]
        if len(complete) < 2:
            return None
        return statistics.linear_regression(
            *([math.log(row[key]) for row in complete] for key in ("horizon", cost))
        ).slope

    return {problem: {cost: slope(problem, cost) for cost in COSTS} for problem in PROBLEMS}


def _in_new_process(requests: list[dict[str, Any]]) -> Row:
    """Run `trial` in a new process, so that the peak memory is measured for this run alone."""
    command = [sys.executable, "-P", "-m", "basecamp_dist.reporting.stress.trial", json.dumps(requests)]
    # The child must import the same copy of the code.
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    # A separate session keeps the child from being interrupted twice by one Ctrl-C.
    with subprocess.Popen(command, env=env, stdin=PIPE, stdout=PIPE, start_new_session=True) as child:
        assert child.stdin and child.stdout
        try:
            answer = child.stdout.read()
        finally:
            child.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                child.wait(GRACE_SECONDS)
            child.kill()
    if not answer:
        cause = "was killed, perhaps because memory ran out" if child.returncode < 0 else "ended without a result"
        return {"error": f"the run's process {cause} (status {child.returncode})", "refused": False}
    return dict(json.loads(answer))
