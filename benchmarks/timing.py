"""Side-by-side timing on one core."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable, Mapping, Sequence


def use_one_core() -> None:
    """Call before starting any library's threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def rate(run: Callable[[], int], seconds: float) -> float:
    """Steps for each second of CPU time. `run` returns the steps that it took, and is repeated for `seconds`."""
    began, steps = time.process_time(), run()
    while time.process_time() - began < seconds:
        steps += run()
    return steps / (time.process_time() - began)


def interleaved_rates(runs: Mapping[str, Callable[[], int]], repeats: int, seconds: float) -> dict[str, list[float]]:
    """Each contestant is warmed up, and then they take turns, so that a drift in the machine's speed hits all."""
    for run in runs.values():
        run()
    rounds = [{name: rate(run, seconds) for name, run in runs.items()} for _ in range(repeats)]
    return {name: [rates[name] for rates in rounds] for name in runs}


def spread(values: Sequence[float], form: str) -> str:
    """The median, then the range."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"
