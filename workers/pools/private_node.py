"""A one-node Ray cluster for a single run: `python -m workers.pools.private_node WORKERS TASKS`.

The process prints the cluster's address. When its standard input closes, which happens even if the driver is killed,
it kills every process that it started and deletes its files. Using a separate process keeps Ray's settings and
signal handlers out of the user's process, and lets the cluster start while the driver imports Ray.
"""

from __future__ import annotations

import os
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
from contextlib import suppress
from functools import wraps
from importlib.metadata import version
from typing import Any

import psutil

# A Unix socket's path may have 103 bytes, and the names below the temporary folder take 82 of them.
MAX_TEMP_PATH_LENGTH = 20
# This is the most that Ray allows on macOS. It suffices, because the store holds counts rather than shards, and spills
# to disk.
MAX_OBJECT_STORE_BYTES = 2**31


def start(workers: int, tasks: int, folder: str) -> str:
    """Start the head node, and return its address.

    This avoids `ray.init`, which starts an API server that queries cloud metadata addresses even with the dashboard
    off.
    """
    from ray._private import services
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class Head(Node):
        # `wraps` fails if Ray has renamed the method, whereas a plain override would silently do nothing.
        @wraps(Node.start_api_server)
        def start_api_server(self, **options: Any) -> None: ...

    def without_prestart(command: list[str], kind: str, *more: Any, **options: Any) -> Any:
        """Launch a Ray process without prestarted workers.

        A driver waits for those, and hangs if one dies meanwhile.
        """
        flags = ["--num_prestart_python_workers=0"] if kind == "raylet" else []
        return launch([*command, *flags], kind, *more, **options)

    launch, services.start_ray_process = services.start_ray_process, without_prestart  # type: ignore[assignment]
    settings: dict[str, Any] = {
        "node_ip_address": "127.0.0.1",
        "num_cpus": workers + tasks,
        "num_gpus": 0,
        "object_store_memory": max(2**27, min(psutil.virtual_memory().available // 4, MAX_OBJECT_STORE_BYTES)),
        "temp_dir": folder,
        "no_monitor": True,
        "include_log_monitor": False,
        "include_dashboard": False,
        "_system_config": {
            "worker_maximum_startup_concurrency": 2 * tasks,
            "preload_python_modules": ["workers.pools.remote", "workers.reducers.counting"],
            "idle_worker_killing_time_threshold_ms": 60_000,
            "worker_niceness": 3,  # Workers yield to the driver, but are not starved by the machine's other processes.
            "enable_metrics_collection": False,
            "task_events_report_interval_ms": 0,
            "enable_timeline": False,
            "event_stats": False,
        },
    }
    head = Head(RayParams(**settings), head=True, shutdown_at_exit=False, spawn_reaper=False, ray_init_cluster=True)
    return head.address


def kill_session() -> None:
    """Kill every descendant of this process. Orphans are found by their session id."""
    me = psutil.Process()
    for _ in range(500):
        found = set(me.children(recursive=True))
        for process in psutil.process_iter():
            with suppress(OSError):
                # macOS lists a process 0, and `getsid` takes that number to mean the caller.
                if process.pid not in (0, me.pid) and os.getsid(process.pid) == me.pid:
                    found.add(process)
        alive = False
        for process in found:
            with suppress(psutil.Error):
                alive |= process.status() != psutil.STATUS_ZOMBIE
                process.kill()
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        if not alive:
            return
        time.sleep(0.01)


def main() -> None:
    folder = tempfile.mkdtemp(
        prefix="basecamp-", dir=None if len(tempfile.gettempdir()) <= MAX_TEMP_PATH_LENGTH else "/tmp"
    )

    def clean_up() -> None:
        sys.stdin.buffer.readline()
        kill_session()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    cleaner = threading.Thread(target=clean_up)
    cleaner.start()
    signal.signal(signal.SIGTERM, lambda *_: None)  # Only the driver decides when the cluster stops.
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    with answer:
        try:
            print(start(int(sys.argv[1]), int(sys.argv[2]), folder), file=answer)
        except (ImportError, AttributeError, TypeError) as error:
            remedy = 'Start it with `ray start --head` and give --address auto, or install "ray[default]==2.61.*"'
            print(f"Ray {version('ray')} cannot be started privately: {error}. {remedy}", file=sys.stderr)
        except Exception:
            traceback.print_exc()
    cleaner.join()  # This thread must stay alive, because Ray's processes die with the thread that started them.


if __name__ == "__main__":
    main()
