"""Whole runs on more and more real workers, and the driver's share of a run.

    python -m benchmarks.scaling workers PROBLEM [--workers 2 8 24] [--flags="--time-limit 180"]
    python -m benchmarks.scaling driver PROBLEM... [--time-limit 60]

For `workers`, give a simulator that waits, such as benchmarks.slow:tiger. Then the workers need not have a core each.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from pathlib import Path

from basecamp_dist import api
from basecamp_dist.run.cluster import usable_cores
from benchmarks.commands import learn


def by_workers(problem: str, counts: list[int], flags: str) -> None:
    runs = []
    for workers in counts:
        runs.append(done := learn(problem, f"{flags} --workers {workers}"))
        steps, sooner = done.result["steps"], runs[0].seconds / done.seconds
        print(
            f"{workers} workers: {done}; {steps:,} steps, x{steps / runs[0].result['steps']:.1f}; x{sooner:.1f} sooner",
            flush=True,
        )


def driver_share(problem: str, seconds: float) -> None:
    """Its threads' processor time, Ray's client included, against that and the workers' busy time."""
    import ray  # noqa: F401 (imports are no part of a run)

    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        result = api.learn(problem, time_limit=seconds, workers=usable_cores(), out=folder)
        own, usage = time.process_time() - began, json.loads(Path(folder, "metrics.json").read_text())["usage"]
    whole = own + usage["simulate_seconds"] + usage["reduce_seconds"]
    print(
        f"{problem}: the driver took {own:.1f} of {whole:.1f} s, {own / whole:.1%}; a {result.policy_kind} policy won"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["workers", "driver"])
    parser.add_argument("problems", nargs="+", metavar="PROBLEM")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 8, 24])
    parser.add_argument("--flags", default="--time-limit 180", help="for `basecamp learn`")
    parser.add_argument("--time-limit", type=float, default=60)
    options = parser.parse_args()
    for problem in options.problems:
        if options.measure == "workers":
            by_workers(problem, options.workers, options.flags)
        else:
            driver_share(problem, options.time_limit)


if __name__ == "__main__":
    main()
