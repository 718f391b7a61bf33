"""A one-node Ray cluster for a single run: `python -m workers.pools.private_node WORKERS TASKS`.

It prints its address. When its input closes, which the system does even for a driver that is
killed, it kills all that it started and deletes its files. Being a process of its own keeps Ray's settings and
signal handling out of the user's process, and lets it start while the driver imports Ray.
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

LONGEST_FOLDER = 20  # a socket's path holds 103 bytes, and the names below the temporary folder take 82
STORE_BYTES = 2**31  # the most that Ray allows on macOS. It holds counts and not shards, and spills to disk


def start(workers: int, tasks: int, folder: str) -> str:
    """`ray.init` would start an API server, even with the dashboard off, that asks cloud metadata where it is."""
    from ray._private import services
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class Head(Node):
        @wraps(Node.start_api_server)  # fails if Ray has renamed it, where a plain override would do nothing
        def start_api_server(self, **options: Any) -> None: ...

    def without_prestart(command: list[str], kind: str, *more: Any, **options: Any) -> Any:
        """A driver waits for the workers that Ray starts ahead, and for ever if one of them dies meanwhile."""
        return launch([*command, *["--num_prestart_python_workers=0"] * (kind == "raylet")], kind, *more, **options)

    launch, services.start_ray_process = services.start_ray_process, without_prestart  # type: ignore[assignment]
    settings: dict[str, Any] = {
        "node_ip_address": "127.0.0.1",
        "num_cpus": workers + tasks,
        "num_gpus": 0,
        "object_store_memory": max(2**27, min(psutil.virtual_memory().available // 4, STORE_BYTES)),
        "temp_dir": folder,
        "no_monitor": True,
        "include_log_monitor": False,
        "include_dashboard": False,
        "_system_config": {
            "worker_maximum_startup_concurrency": 2 * tasks,
            "preload_python_modules": ["workers.pools.remote", "workers.reducers.counting"],
            "idle_worker_killing_time_threshold_ms": 60_000,
            "worker_niceness": 3,  # behind the driver, but not starved by whatever else the machine runs
            "enable_metrics_collection": False,
            "task_events_report_interval_ms": 0,
            "enable_timeline": False,
            "event_stats": False,
        },
    }
    head = Head(RayParams(**settings), head=True, shutdown_at_exit=False, spawn_reaper=False, ray_init_cluster=True)
    return head.address


def kill_session() -> None:
    """Kill every process that descends from this one. An orphan is known by the session that it was born into."""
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
    folder = tempfile.mkdtemp(prefix="basecamp-", dir=None if len(tempfile.gettempdir()) <= LONGEST_FOLDER else "/tmp")

    def clean_up() -> None:
        sys.stdin.buffer.readline()
        kill_session()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    cleaner = threading.Thread(target=clean_up)
    cleaner.start()
    signal.signal(signal.SIGTERM, lambda *_: None)  # the driver decides when it is over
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
    cleaner.join()  # Ray's processes die with the thread that started them


if __name__ == "__main__":
    main()
