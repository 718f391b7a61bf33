"""Where a run's work is done: in this process, on the caller's Ray session, on a cluster, or on a private Ray."""

from __future__ import annotations

import logging
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from basecamp_dist.loop.settings import WIDEST, whole
from storage import files
from storage.errors import InputError
from workers.pools import ray_session
from workers.pools.handover import Handover
from workers.pools.inline_pool import InlinePool
from workers.pools.one_thread import environment, one_thread
from workers.work import Pool, Simulator

# Python's thread switch interval. It is short, so that planning on the driver does not hold up the thread that
# dispatches work.
SWITCH_SECONDS = 2e-4
TELLING_SECONDS = 20  # Workers that have been up for less have mostly waited for the run to begin.

log = logging.getLogger("basecamp_dist")


@dataclass(frozen=True)
class Placement:
    """Where a command plays its episodes: the values of --workers and --address."""

    workers: int | None = None  # The number of rollout actors. 0 means no Ray, and None means one for each usable core.
    address: str | None = None  # The Ray cluster to join, if any.

    @classmethod
    def checked(cls, workers: int | None, address: str | None) -> Placement:
        """Make the record from a user's arguments. Raises InputError if they cannot be met on this system."""
        workers = None if workers is None else whole("workers", workers, 0)
        if workers == 0 and address:
            raise InputError("--workers 0 runs without Ray, so it cannot go with --address")
        return cls(workers_on_this_system(workers, address), address)

    @classmethod
    def for_evaluation(cls, workers: int | None, address: str | None) -> Placement:
        """Like `checked`, for commands whose default is 0 workers. There, an address alone asks for the cluster."""
        return cls.checked(None if address and not workers else workers, address)

    @property
    def on_ray(self) -> bool:
        return self.workers != 0


IN_PROCESS = Placement(workers=0)


@contextmanager
def open_pool(
    simulator: Simulator, workers: int | None, address: str | None, keep: str | None, begin_here: bool = False
) -> Iterator[Pool]:
    """Start the pool that plays episodes, and close it afterwards.

    `workers` is 0 for no Ray, or None for every usable core. If `keep` names a folder, whole trajectories are saved
    there. With `begin_here`, this process does the work until a private Ray is worth its start: see `Handover`.
    """
    with ExitStack() as stack:
        if keep:
            stack.enter_context(_dataset_folder(keep))
        if workers == 0:
            pool: Pool = InlinePool(simulator, keep)
        else:
            pool = _ray_pool(stack, simulator, workers, address, keep, begin_here)
        yield stack.enter_context(closing(pool))


def workers_on_this_system(workers: int | None, address: str | None) -> int | None:
    """Return `workers`, or 0 with a notice where none can run. Asking for workers or a cluster there is an error."""
    if workers == 0 or not (obstacle := _obstacle_to_workers()):
        return workers
    cause, remedy = obstacle
    if workers or address:
        flags = "--workers 0 and no --address" if address else "--workers 0"
        raise InputError(f"{cause}: give {flags}, or {remedy}")
    log.warning("%s, so this runs as with --workers 0", cause)
    return 0


def _obstacle_to_workers() -> tuple[str, str] | None:
    """Return why no workers can run here and what to do about it, or None if they can."""
    if files.WINDOWS:  # Even with Ray installed, starting and stopping workers needs the process groups of Unix.
        return "Windows cannot run workers", "use WSL"
    try:
        from ray import init  # noqa: F401  (A user's own folder named ray could be imported too, but lacks this.)
    except (ImportError, OSError) as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "ray"
        state = "is not installed" if missing else f"cannot be imported ({error})"
        return f"Workers need Ray, which {state}", "install ray[default] on a system and a Python that Ray supports"
    return None


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Count the cores that this process may use, allowing for a CPU quota on its control group or one above it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        version_1 = [cgroups / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for sources in ([cgroups / group / "cpu.max"], version_1):
            with suppress(OSError, ValueError):  # Without a quota, the file holds "max" or -1.
                quota, period = (int(word) for source in sources for word in source.read_text().split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _ray_pool(
    stack: ExitStack, simulator: Simulator, workers: int | None, address: str | None, keep: str | None, begin_here: bool
) -> Pool:
    from workers.pools.cluster_pool import ClusterPool
    from workers.pools.private_pool import PrivateStarter
    from workers.pools.ray_backend import RayBackend

    stack.enter_context(one_thread())
    # The pool never fetches some outputs of a failed task, and Ray would log each as an unhandled error.
    stack.enter_context(environment({"RAY_IGNORE_UNHANDLED_ERRORS": "1"}))
    stack.callback(sys.setswitchinterval, sys.getswitchinterval())
    sys.setswitchinterval(SWITCH_SECONDS)
    starter = None
    if not _join_cluster(stack, address):
        cores = usable_cores()
        if begin_here and cores == 1:  # A worker could only take the core from this process.
            return InlinePool(simulator, keep)
        starter = stack.enter_context(closing(PrivateStarter(simulator, workers or cores, cores, keep)))
        if begin_here:
            return Handover(InlinePool(simulator, keep), starter, cores, simulator.close)
    simulator.close()  # The workers make their own, and this one may hold a licence or much memory.
    return starter.join() if starter else ClusterPool(RayBackend(simulator), simulator.shape, workers, keep)


def _join_cluster(stack: ExitStack, address: str | None) -> bool:
    """Use the caller's Ray session, or connect to the named cluster. Return False if there is neither."""
    if sys.modules.get("ray") and sys.modules["ray"].is_initialized():
        _check_session(address)
        return True
    # `ray job submit` sets RAY_ADDRESS.
    if (cluster := address or os.environ.get("RAY_ADDRESS")) and cluster != "local":
        ray_session.check_reachable(cluster)
        stack.enter_context(ray_session.connection(cluster))
        return True
    return False


def auto_width(placement: Placement) -> int:
    """Return the value of `--width auto`: half the cores, since each unit of width keeps two busy.

    The cores are the workers that were asked for, or else all that the cluster or this machine has now.
    """
    cores = placement.workers
    if cores is None:
        with ExitStack() as stack:
            joined = _join_cluster(stack, placement.address)
            cores = int(sys.modules["ray"].cluster_resources().get("CPU", 0)) if joined else usable_cores()
    return min(max(cores // 2, 1), WIDEST)


def idle_for_lack_of_width(usage: Mapping[str, float], width: int) -> float | None:
    """Return the workers' idle share if that is most of their time, and `--width auto` would have been larger.

    `usage` holds the fields of a `Usage`.
    """
    workers, available = usage.get("workers", 0), usage.get("available_seconds", 0)
    if workers // 2 <= width or available < TELLING_SECONDS * workers:
        return None
    return idle if (idle := usage.get("idle_seconds", 0) / available) > 0.5 else None


def _check_session(address: str | None) -> None:
    """Raise InputError if the session that the caller has opened cannot be used."""
    import ray

    if ray.util.client.ray.is_connected():
        raise InputError("this session uses Ray Client, which relays every call: run with `ray job submit` instead")
    current = ray.get_runtime_context().gcs_address
    if address not in (None, "auto") and str(address).rpartition(":")[2] != current.rpartition(":")[2]:
        raise InputError(f"this process is already connected to Ray at {current}, so it cannot join {address}")


@contextmanager
def _dataset_folder(folder: str) -> Iterator[None]:
    # A task that cannot find the folder then knows that its node does not share this disk.
    if not files.is_uri(folder):
        with files.writing_to(folder):
            os.makedirs(folder, exist_ok=True)
    yield
    files.drop_partials(folder)
