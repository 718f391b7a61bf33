"""The child process of a stress test: `python -m basecamp_dist.reporting.stress.trial REQUESTS`.

REQUESTS is a JSON list with the arguments of each call to `learn`. The process prints the last run's figures, or its
error, as JSON. When its standard input closes, which happens even if the parent is killed, it stops as if
interrupted.
"""

from __future__ import annotations

import json
import os
import signal
import sys
import threading
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from basecamp_dist import api
from basecamp_dist.run.files import METRICS, RunFiles
from storage.errors import InputError, RunError
from storage.run_folder import RunFolder
from storage.scratch import Scratch
from workers.pools.item_work import peak_memory

REPORTED = ("method", "value", "stderr", "steps", "seconds", "stop_reason", "limit")


def figures(request: dict[str, Any]) -> dict[str, Any]:
    with closing(Scratch()) as scratch:
        result = api.learn(**request, out=scratch.path / "run")
        usage = RunFiles(RunFolder.open(result.run)).read(METRICS)["usage"]
    return {
        **{key: getattr(result, key) for key in REPORTED},
        "driver_bytes": own_peak_memory(),
        "worker_bytes": None if request["workers"] == 0 else usage["peak_worker_bytes"],
        "shard_bytes": usage["shard_bytes"],
    }


def own_peak_memory() -> int:
    """Return this process's peak memory in bytes. On Linux, `peak_memory` would inherit the parent's figure."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return peak_memory()


def _stop_with_parent() -> None:
    os.read(0, 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def main() -> None:
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    try:
        found = [figures(request) for request in json.loads(sys.argv[1])][-1]
    except (InputError, RunError, OSError, MemoryError) as error:
        found = {"error": str(error) or "out of memory", "refused": isinstance(error, InputError)}
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # The runs are over, so nothing is left to interrupt.
    with answer:
        json.dump(found, answer)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
