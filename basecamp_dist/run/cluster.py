"""Where a run's work is done: in this process, on the caller's Ray session, on a cluster, or on a private Ray."""

from __future__ import annotations

import logging
import math
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, chdir, closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from storage import files
from storage.errors import InputError, RunError
from storage.scratch import REMEDY, Scratch
from workers.pools.inline_pool import InlinePool
from workers.pools.one_thread import environment, one_thread
from workers.work import Pool, Simulator

CONNECT_SECONDS = 5.0
SWITCH_SECONDS = 2e-4  # how long the dispatcher's thread waits for the interpreter while the driver plans

log = logging.getLogger("basecamp_dist")


@contextmanager
def open_pool(simulator: Simulator, workers: int | None, address: str | None, keep: str | None) -> Iterator[Pool]:
    """`workers` is 0 for no Ray, or None for every usable core. `keep` is a folder for whole trajectories."""
    with ExitStack() as stack:
        if keep:
            stack.enter_context(_dataset_folder(keep))
        pool = InlinePool(simulator, keep) if workers == 0 else _ray_pool(stack, simulator, workers, address, keep)
        yield stack.enter_context(closing(pool))


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The cores that this process may run on, or fewer if its control group or one above has a CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        version_1 = [cgroups / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for sources in ([cgroups / group / "cpu.max"], version_1):
            with suppress(OSError, ValueError):  # no quota reads "max" or -1
                quota, period = (int(word) for source in sources for word in source.read_text().split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _ray_pool(
    stack: ExitStack, simulator: Simulator, workers: int | None, address: str | None, keep: str | None
) -> Pool:
    stack.enter_context(one_thread())
    stack.enter_context(environment({"RAY_IGNORE_UNHANDLED_ERRORS": "1"}))  # the pool drops the parts of failed tasks
    stack.callback(sys.setswitchinterval, sys.getswitchinterval())
    sys.setswitchinterval(SWITCH_SECONDS)
    scratch = cores = None
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        _check_session(address)
    elif (cluster := address or os.environ.get("RAY_ADDRESS")) and cluster != "local":  # `ray job submit` sets it
        _check_reachable(cluster)
        stack.enter_context(_connection(cluster))
    else:
        workers = workers or usable_cores()
        cores = max(workers, usable_cores())
        scratch = str(stack.enter_context(closing(Scratch())).path)
        stack.enter_context(_private_ray(workers, scratch))

    from workers.pools.cluster_pool import ClusterPool
    from workers.pools.ray_backend import RayBackend

    return ClusterPool(RayBackend(simulator, scratch, cores), simulator.shape, workers, keep)


@contextmanager
def _dataset_folder(folder: str) -> Iterator[None]:
    if not files.is_uri(folder):  # a reducer that does not find it knows that its node has another disk
        with files.writing_to(folder):
            os.makedirs(folder, exist_ok=True)
    yield
    files.drop_partials(folder)


def _check_session(address: str | None) -> None:
    import ray

    if ray.util.client.ray.is_connected():
        raise InputError("this session uses Ray Client, which relays every call: run with `ray job submit` instead")
    current = ray.get_runtime_context().gcs_address
    if address not in (None, "auto") and str(address).rpartition(":")[2] != current.rpartition(":")[2]:
        raise InputError(f"this process is already connected to Ray at {current}, so it cannot join {address}")


def _check_reachable(address: str) -> None:
    """Ray itself would keep trying for minutes."""
    if address == "auto":
        return
    if "://" in address:
        raise InputError(
            f"{address!r} is not a cluster's own address, such as 10.0.0.5:6379 or auto. "
            "From outside the cluster, use `ray job submit`"
        )
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError
        socket.create_connection((parts.hostname, parts.port), CONNECT_SECONDS).close()
    except ValueError:
        raise InputError(f"a Ray address is HOST:PORT or auto, not {address!r}") from None
    except OSError as error:
        raise RunError(f"cannot reach a Ray cluster at {address}: {error.strerror or error}") from None


@contextmanager
def _replaced(module: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, before)


@contextmanager
def _signals_put_off() -> Iterator[None]:
    """Ray cannot be shut down from halfway through connecting, so Ctrl-C and SIGTERM wait for the block's end."""
    caught: list[int] = []
    with ExitStack() as stack:
        stack.callback(lambda: signal.raise_signal(caught[0]) if caught else None)
        for number in (signal.SIGINT, signal.SIGTERM):
            if (
                threading.current_thread() is threading.main_thread()
                and (before := signal.getsignal(number)) is not None
            ):
                stack.callback(signal.signal, number, before)
                signal.signal(number, lambda number, frame: caught.append(number))
        yield


@contextmanager
def _connection(address: str, folder: str = os.curdir) -> Iterator[None]:
    """Ray puts `folder` first on the path of workers that have no working directory of their own."""
    import ray

    def note(data: dict[str, Any], ignore_prefix: bool) -> None:
        log.debug("Ray says: %s", "\n".join(data["lines"]))

    with ExitStack() as stack:
        # Ray would print each lost worker to stdout, take over SIGTERM, and abort the process 3 s after one.
        stack.enter_context(_replaced(ray._private.worker, "print_to_stdstream", note))
        stack.callback(ray.shutdown)
        stack.enter_context(_replaced(ray._private.utils, "set_sigterm_handler", lambda handler: None))
        stack.enter_context(_replaced(ray._private.ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True))
        try:
            with _signals_put_off(), environment({"RAY_gcs_server_port_wait_time_s": "2"}), chdir(folder):
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except Exception as error:
            raise RunError(f"cannot join the Ray cluster at {address}: {str(error).strip()}") from None
        yield


@contextmanager
def _private_ray(workers: int, scratch: str) -> Iterator[None]:
    """A Ray of our own, on loopback, with a token that nobody else has."""
    secret = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    variables = {
        **secret,
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: bind to loopback, and look for no other address
        "RAY_USAGE_STATS_ENABLED": "0",
        "PYTHONPATH": os.pathsep.join(_import_path()),
    }
    command = [sys.executable, "-P", "-m", "workers.pools.private_node", str(workers)]
    with ExitStack() as stack:
        with files.writing_to(scratch, REMEDY):
            errors = stack.enter_context(tempfile.TemporaryFile("w+", dir=scratch))
        node = subprocess.Popen(
            command,
            env=os.environ | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            start_new_session=True,  # Ctrl-C is for the driver alone
        )
        stack.callback(node.communicate, "\n")
        stack.enter_context(_private_settings(secret))
        if not node.stdout or not (address := node.stdout.readline().strip()):
            errors.seek(0)
            raise RunError(f"Ray did not start (--workers 0 runs without it):\n{errors.read()[-2000:]}")
        with _connection(address, scratch):  # not the current folder, where a user's file could hide one of ours
            yield


def _import_path() -> list[str]:
    """This process's, with the current folder last: a user's file must not hide a module that a worker starts with."""
    here, folders = os.getcwd(), list(dict.fromkeys(map(os.path.abspath, sys.path)))
    if Path(__file__).resolve().parents[2] == Path(here):
        return folders
    return [*(folder for folder in folders if folder != here), here]


@contextmanager
def _private_settings(secret: dict[str, str]) -> Iterator[None]:
    """Ray reads these settings once, so the environment alone would not do if it was imported before."""
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    def reread() -> None:
        Config.initialize("")
        AuthenticationTokenLoader.instance().reset_cache()

    with ExitStack() as stack:
        for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
            stack.enter_context(_replaced(ray_constants, name, False))
        stack.callback(reread)
        stack.enter_context(environment(secret))
        reread()
        yield
