"""The process behind `benchmarks.compare`: a run for each line of JSON read, and a line of JSON for each run.

It is run as a script against any version of the packages, so it uses only their public API.
"""

from __future__ import annotations

import json
import os
import sys
import tempfile
import time
from typing import Any

from numba.core import event

import basecamp_dist as bc

EPISODES = 20_000  # measure each policy alike, whatever share of its steps the run kept for that


class RunClock(event.Listener):
    """CPU time, less that of compiling and loading kernels."""

    depth, compiling = 0, 0.0

    def on_start(self, _: Any) -> None:
        self.compiling -= 0 if self.depth else time.process_time()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        self.compiling += 0 if self.depth else time.process_time()

    def now(self) -> float:
        return time.process_time() - self.compiling


def run(problem: str, options: dict[str, Any], clock: RunClock) -> dict[str, float]:
    learn = bc.learn  # imports on first use
    with tempfile.TemporaryDirectory() as folder:
        began = clock.now()
        result = learn(problem, workers=0, out=folder, **options)
        seconds = clock.now() - began
        value = bc.evaluate(result.policy, problem, episodes=EPISODES).value
    return {"value": value, "steps": result.steps, "seconds": seconds}


def main() -> None:
    answers, clock = os.fdopen(os.dup(1), "w"), RunClock()
    os.dup2(2, 1)  # whatever a run prints must not pass for an answer
    event.register("numba:compiler_lock", clock)
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line), clock=clock)), file=answers, flush=True)


if __name__ == "__main__":
    main()
