"""Hashes of seeded runs, for showing that a change to the code changes no result.

    python -m benchmarks.hashes [NAME ...]

Run it before and after the change, on one machine: sums of floats can differ between processors. The first hash of a
run covers its policy's arrays, and the second its value, its steps and every race.
"""

from __future__ import annotations

import hashlib
import json
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import basecamp_dist as bc

RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "table": ("tiger", {"horizon": 30, "max_steps": 3e7}),
    "time-varying table": ("lock", {"horizon": 20, "max_steps": 2e6}),
    "compiled": ("benchmarks.compiled_problems:presses", {"max_steps": 4e5}),
    "gymnasium": ("benchmarks.plants:Gauges", {"max_steps": 1.2e5}),
    "vector form": ("gym:CartPole-v1", {"bins": "1,1,3:-0.2:0.2,3:-1:1", "max_steps": 6e5}),
}


def hashes(problem: str, options: dict[str, Any]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        result = bc.learn(problem, workers=0, out=folder, **options)
        with zipfile.ZipFile(Path(folder, "policy.zip")) as policy:
            arrays = b"".join(policy.read(name) for name in sorted(policy.namelist()) if name.endswith(".npy"))
        iterations = json.loads(Path(folder, "metrics.json").read_text())["iterations"]
    races = [[each["value"] for each in iteration["candidates"]] for iteration in iterations]
    figures = repr((result.value, result.stderr, result.steps, result.random_value, races)).encode()
    digests = (hashlib.sha256(data).hexdigest()[:12] for data in (arrays, figures))
    return f"{'  '.join(digests)}  {result.policy_kind:8}{result.value:10.5g}"


def main() -> None:
    for name in sys.argv[1:] or RUNS:
        print(f"{name:20}{hashes(*RUNS[name])}", flush=True)


if __name__ == "__main__":
    main()
