"""The value of a run's policy against the time since its command began."""

from __future__ import annotations

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

Curve = list[tuple[float, float]]  # The seconds and the value of each point.
GROWTH = 1.2  # A policy is measured if it stood this many times as late as the last one that was.


class Watched(NamedTuple):
    curve: Curve
    result: dict[str, Any]


def watch(command: Sequence[object], value: Callable[[Path], float]) -> Watched:
    """Run `python -m COMMAND`, which learns, and copy its policy at each change. Measure the copies afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", *map(str, command), "--out", folder, "--quiet"]
        began, copies = time.time(), list[tuple[float, bytes]]()
        with subprocess.Popen(words, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                time.sleep(0.1)
                with suppress(FileNotFoundError):
                    if (data := Path(folder, "policy.zip").read_bytes()) != (copies[-1][1] if copies else None):
                        copies.append((time.time() - began, data))
        if run.returncode:
            raise SystemExit(f"failed: {' '.join(words)}")
        curve: Curve = []
        for (when, data), (replaced, _) in zip(copies, [*copies[1:], (math.inf, b"")], strict=True):
            if not curve or replaced > GROWTH * curve[-1][0]:
                (copy := Path(folder, "copy.zip")).write_bytes(data)
                curve.append((when, value(copy)))
        return Watched(curve, json.loads(Path(folder, "result.json").read_text()))


def lasting(curve: Curve) -> Curve:
    """Lower each point to the mean of itself and the later ones, so that a lucky or a passing peak does not count."""
    return [(when, min(value, fmean(each for _, each in curve[i:]))) for i, (when, value) in enumerate(curve)]


def seconds_to(curve: Curve, level: float) -> float:
    return next((when for when, value in lasting(curve) if value >= level), math.inf)
