"""Hosts made of Linux namespaces on one machine, and a Ray cluster on them. It needs root, util-linux and iproute2.

Each host has its own network, temporary folder and processes, so switching one off leaves nothing behind. A bridge in
a further namespace joins them, and has no link to anything else. Delays need Debian's vde-switch and vde-wirefilter.
"""

from __future__ import annotations

import json
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
ISOLATE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_BOOT = 'ip link set lo up && mount -t tmpfs private "$0" && echo up && { sleep infinity & wait; }'
SUBNET = "10.77.0"
HEAD = f"{SUBNET}.1"
ADDRESS = f"{HEAD}:6379"
BUCKET = "runs"


class Machine:
    def __init__(self, like: Machine | None = None, **variables: str) -> None:
        """Its network has only loopback. It has the variables of `like`, and a folder of its own at the same path."""
        # The path is short, since Ray's sockets go below it.
        self.temporary: str = like.temporary if like else tempfile.mkdtemp(dir="/tmp")
        self._is_first, boot = not like, [*ISOLATE, "bash", "-c", _BOOT, self.temporary]
        self._power = subprocess.Popen(boot, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        assert self._power.stdout
        with self._power.stdout as console:
            if (line := console.readline()) != b"up\n":
                raise RuntimeError(f"a machine did not start: {line.decode()}")
        (self.init,) = psutil.Process(self._power.pid).children()
        self.variables: dict[str, str] = {
            **(like.variables if like else os.environ),
            "TMPDIR": self.temporary,
            **variables,
        }
        self.private = Path(f"/proc/{self.init.pid}/root{self.temporary}")
        self._started: list[subprocess.Popen[str]] = []

    def start(self, *command: object, cwd: Path = ROOT) -> subprocess.Popen[str]:
        enter = ["nsenter", "--target", str(self.init.pid), "--net", "--mount", "--pid", f"--wdns={cwd}"]
        enter += ["sh", "-c", '"$@"; exit $?', "-"]  # nsenter would stop for good when its own child is paused.
        line, pipe = [*enter, *map(str, command)], subprocess.PIPE
        process = subprocess.Popen(
            line, env=self.variables, text=True, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe
        )
        self._started.append(process)
        return process

    def run(self, *command: object, status: int = 0, cwd: Path = ROOT) -> tuple[str, str]:
        return ended(self.start(*command, cwd=cwd), status)

    def shell(self, script: str) -> str:
        return self.run("sh", "-ec", script)[0]

    def processes(self, word: str = "") -> list[psutil.Process]:
        """Return its live processes whose command line has the word."""
        found, ours = [], os.readlink(f"/proc/{self.init.pid}/ns/pid")
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                here = os.readlink(f"/proc/{process.pid}/ns/pid") == ours and process.ppid() and process != self.init
                line = " ".join(process.cmdline()) if here else ""
                if line and word in line and line != "sleep infinity":
                    found.append(process)
        return found

    def shards(self) -> list[Path]:
        with suppress(FileNotFoundError):
            return sorted(path for depth in ("*", "*/*") for path in self.private.glob(f"{depth}/*.arrows"))
        return []

    def freeze(self) -> None:
        """Every process stops, while the kernel goes on accepting packets."""
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.suspend()

    def close(self) -> None:
        """Every process dies at once, as in a power cut."""
        with suppress(psutil.NoSuchProcess):
            self.init.kill()
        while self._started:
            self._started.pop().communicate()
        self._power.wait()
        if self._is_first:
            os.rmdir(self.temporary)


def ended(process: subprocess.Popen[str], status: int = 0) -> tuple[str, str]:
    """Wait for the process, and return its stdout and stderr."""
    output, errors = process.communicate()
    if process.returncode != status:
        raise RuntimeError(f"the status is {process.returncode}, not {status}:\n{output}{errors}")
    return output, errors


class Network:
    """A bridge, with a numbered port for each host."""

    def __init__(self, switch: Machine, delay_ms: float = 0) -> None:
        """Each packet between two hosts is delayed by half of `delay_ms`, so that a round trip takes about that."""
        self._switch, self._delay_ms, self._ports = switch, delay_ms, 0
        switch.shell("ip link add lan type bridge; ip link set lan up")

    def plug_in(self, host: Machine) -> str:
        """Connect the host, and return its address."""
        self._ports = n = self._ports + 1
        pair = ["ip", "link", "add", f"port{n}", "type", "veth", "peer", "name", "eth0", "netns", str(host.init.pid)]
        subprocess.run(["nsenter", "--target", str(self._switch.init.pid), "--net", *pair], check=True)
        host.shell(f"ip address add {SUBNET}.{n}/24 dev eth0; ip link set eth0 up")
        self._switch.shell(f"ip link set port{n} master lan up")
        if self._delay_ms:  # The packets take a detour through two taps, with wirefilter between them.
            self._switch.shell(
                f"""ip link add detour{n} type bridge; ip link set detour{n} up
                ip tuntap add near{n} mode tap; ip tuntap add far{n} mode tap
                ip link set port{n} master detour{n}; ip link set near{n} master detour{n} up
                ip link set far{n} master lan up
                exec </dev/null >$TMPDIR/log{n} 2>&1
                vde_switch --daemon --hub --tap near{n} --sock $TMPDIR/hub{n}
                setsid -f sh -c 'sleep infinity | wirefilter -v $TMPDIR/hub{n}:tap://far{n} -d {self._delay_ms / 4}'"""
            )
        return f"{SUBNET}.{n}"

    def cut(self, address: str, off: bool = True) -> None:
        """Silently drop all packets from and to a host, or end that."""
        self._switch.shell(f"bridge link set dev port{address.rpartition('.')[2]} state {0 if off else 3}")

    def bytes_sent(self) -> int:
        """Return the bytes that all hosts have put on the network."""
        links = json.loads(self._switch.shell("ip -json -statistics link"))
        return sum(link["stats64"]["rx"]["bytes"] for link in links if link["ifname"].startswith("port"))


def s3_variables(endpoint: str) -> dict[str, str]:
    """With a region and keys given, no client asks cloud metadata for them."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": f"127.0.0.1,{HEAD}",
        "no_proxy": f"127.0.0.1,{HEAD}",
    }


class Cluster:
    """A head with an S3 server, and nodes that cannot see each other's scratch folders. Authentication is on."""

    def __init__(self, stack: ExitStack, home: Path, cpus: int = 1, delay_ms: float = 0) -> None:
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # Without it, Ray asks cloud metadata where it is.
        variables = {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        variables |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}
        variables |= {"RAY_API_SERVER_ADDRESS": "http://127.0.0.1:8265"} | s3_variables(f"http://{HEAD}:9000")
        self._stack, self._cpus, self.head = stack, cpus, stack.enter_context(closing(Machine(None, **variables)))
        self.network = Network(stack.enter_context(closing(Machine())), delay_ms)
        self.network.plug_in(self.head)
        self.head.start("sh", "-c", f"python -m moto.server -H {HEAD} -p 9000 >/dev/null 2>&1")
        self._start_ray(self.head, HEAD, "--head", "--dashboard-host", "127.0.0.1")
        self.python(f"import boto3; boto3.client('s3').create_bucket(Bucket={BUCKET!r})")
        self.nodes: dict[str, Machine] = {}  # By address.

    def add_node(self) -> str:
        node = self._stack.enter_context(closing(Machine(like=self.head)))
        self.nodes[address := self.network.plug_in(node)] = node
        self._start_ray(node, address, "--address", ADDRESS)
        return address

    def python(self, code: str) -> str:
        return self.head.run("python", "-c", code)[0]

    def submit(self, *arguments: object) -> subprocess.Popen[str]:
        """Start `basecamp learn` as a job, in the way that docs/clusters.md gives. Its stdout has the job's log."""
        job = ["ray", "job", "submit", "--working-dir", ".", "--runtime-env", "runtime-env.yaml", "--"]
        return self.head.start(*job, "python", "-m", "basecamp_dist", "learn", *arguments)

    def download(self, run: str, folder: Path) -> None:
        source = f"s3://{BUCKET}/{run}?region=us-east-1"
        self.python(f"import pyarrow.fs; pyarrow.fs.copy_files({source!r}, {str(folder)!r})")

    def _start_ray(self, machine: Machine, address: str, *options: str) -> None:
        own = ["--node-ip-address", address, "--num-cpus", self._cpus, "--object-store-memory", 2**28]
        quietly = '"$@" >$TMPDIR/log 2>&1 || { cat $TMPDIR/log; false; }'
        machine.run("sh", "-c", quietly, "-", "ray", "start", "--disable-usage-stats", *own, *options)
