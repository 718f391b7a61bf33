"""Machines made of Linux namespaces. They share a network that has only loopback, and each has its own temporary
folder and processes, so that switching one off leaves nothing behind."""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[2]
BASECAMP = [sys.executable, "-m", "basecamp_dist"]
RAY = str(Path(sys.executable).with_name("ray"))

_ISOLATE = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_BOOT = 'ip link set lo up && mount -t tmpfs private "$0" && echo up && { sleep infinity & wait; }'


def require_namespaces():
    with suppress(FileNotFoundError):
        check = [*_ISOLATE, "--net", "nsenter", "--target", "1", "--net", "ip", "link", "set", "lo", "up"]
        if subprocess.run(check, capture_output=True).returncode == 0:
            return
    if os.environ.get("CI"):
        pytest.fail("CI must be able to make namespaces")
    pytest.skip("needs namespaces: Linux, root, util-linux and iproute2")


class Machine:
    def __init__(self, beside=None, **variables):
        """On the network of the machine `beside`, or on a new one."""
        require_namespaces()
        network = ["nsenter", "--target", str(beside.init.pid), "--net"] if beside else ["unshare", "--net"]
        # The same short path on each, since Ray's sockets go below it.
        self.temporary, self._first = beside.temporary if beside else tempfile.mkdtemp(dir="/tmp"), not beside
        boot = [*network, *_ISOLATE, "bash", "-c", _BOOT, self.temporary]
        self._power = subprocess.Popen(boot, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        with self._power.stdout as console:
            assert console.readline() == b"up\n"
        (self.init,) = psutil.Process(self._power.pid).children()
        self.variables = {**(beside.variables if beside else os.environ), "TMPDIR": self.temporary, **variables}
        self.private = Path(f"/proc/{self.init.pid}/root{self.temporary}")
        self._started = []

    def start(self, *command, cwd=ROOT):
        enter = ["nsenter", "--target", str(self.init.pid), "--net", "--mount", "--pid", f"--wdns={cwd}"]
        enter += ["sh", "-c", '"$@"; exit $?', "-"]  # nsenter would stop for good when its own child is paused
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self._started.append(subprocess.Popen([*enter, *map(str, command)], env=self.variables, text=True, **pipes))
        return self._started[-1]

    def run(self, *command, status=0, cwd=ROOT):
        return ended(self.start(*command, cwd=cwd), status)

    def processes(self, word=""):
        """The live ones whose command line has the word."""
        found, ours = [], os.readlink(f"/proc/{self.init.pid}/ns/pid")
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                here = os.readlink(f"/proc/{process.pid}/ns/pid") == ours and process.ppid() and process != self.init
                line = " ".join(process.cmdline()) if here else ""
                if line and word in line and line != "sleep infinity":
                    found.append(process)
        return found

    def shards(self):
        with suppress(FileNotFoundError):
            return sorted(path for depth in ("*", "*/*") for path in self.private.glob(f"{depth}/*.arrows"))
        return []

    def close(self):
        """Every process dies at once, as in a power cut."""
        with suppress(psutil.NoSuchProcess):
            self.init.kill()
        while self._started:
            self._started.pop().communicate()
        self._power.wait()
        if self._first:
            os.rmdir(self.temporary)


def ended(process, status=0):
    """Its stdout and stderr."""
    output, errors = process.communicate()
    assert process.returncode == status, output + errors
    return output, errors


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
