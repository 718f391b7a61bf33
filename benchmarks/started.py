"""`basecamp`, held back until all its workers have started: `python -m benchmarks.started FILE learn PROBLEM ...`.

Workers that share a few cores start one after another, where those of a cluster start together. The seconds for which
the run was held, counted from the start of the command, are written to FILE. The episodes played meanwhile are dropped.
"""

from __future__ import annotations

import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from basecamp_dist.commands.app import BEGAN, app
from basecamp_dist.loop.driver import Ending, Pause, State, drive
from basecamp_dist.loop.sampler import Sampler, Spent
from workers.policies.uniform import UniformController


def main() -> None:
    workers = int(sys.argv[sys.argv.index("--workers") + 1])

    def drive_once_started(state: State, sampler: Sampler, pause: Pause) -> Ending:
        while sampler.pool.usage().workers < workers:
            time.sleep(0.1)
        # A worker imports the simulator and loads its first kernels only when it plays.
        replace(sampler, spent=Spent(), kept=None).score([UniformController()], 2 * workers, "start")
        Path(sys.argv[1]).write_text(str(time.time() - BEGAN))
        return drive(state, sampler, pause)

    with patch("basecamp_dist.run.execution.drive", drive_once_started):
        app(sys.argv[2:], prog_name="basecamp")


if __name__ == "__main__":
    main()
