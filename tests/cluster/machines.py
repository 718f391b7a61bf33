"""Finding and stopping the processes of a run on the machines of `benchmarks.hosts`."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from benchmarks.hosts import ISOLATE

BASECAMP = [sys.executable, "-m", "basecamp_dist"]


def require_namespaces():
    with suppress(FileNotFoundError):
        check = [*ISOLATE, "nsenter", "--target", "1", "--net", "ip", "link", "add", "lan", "type", "bridge"]
        if subprocess.run(check, capture_output=True).returncode == 0:
            return
    if os.environ.get("CI"):
        pytest.fail("CI must be able to make namespaces")
    pytest.skip("needs namespaces: Linux, root, util-linux and iproute2")


def inner(process):
    """The command itself, which runs under `nsenter` and a shell."""
    return psutil.Process(process.pid).children()[0].children()[0]


def worker_of(process):
    """The command's child, which does its work."""
    return min(inner(process).children(), key=psutil.Process.create_time)


def writing(process):
    """The shard that an actor has open."""
    with suppress(psutil.Error, OSError):
        folder = Path(f"/proc/{process.pid}/fd")
        return next((name for fd in folder.iterdir() if (name := os.readlink(fd)).endswith(".arrows")), None)
    return None


def freeze_mid_shard(machine):
    """An actor, stopped while it writes a shard, or None if none is doing so just now."""
    for actor in machine.processes("ray::RolloutActor"):
        if writing(actor):
            actor.suspend()
            if writing(actor):
                return actor
            actor.resume()
    return None
