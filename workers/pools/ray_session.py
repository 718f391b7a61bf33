"""Joins a Ray cluster, or starts a private one. All of the driver's uses of Ray's private API are in this module."""

from __future__ import annotations

import logging
import os
import secrets
import selectors
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import IO, Any
from urllib.parse import urlsplit

from storage import files
from storage.errors import InputError, RunError
from storage.scratch import REMEDY
from workers.pools.one_thread import environment

CONNECT_SECONDS = 5.0  # An address that accepts no connection within this time is reported as unreachable.

log = logging.getLogger("basecamp_dist")


def check_reachable(address: str) -> None:
    """Fail at once on a malformed or unreachable address, which Ray itself would keep trying for minutes."""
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
def connection(address: str, folder: str = os.curdir) -> Iterator[None]:
    """Connect to Ray for the duration of a block.

    Ray puts `folder` first on the import path of workers that have no working directory of their own.
    """
    import ray

    def note(data: dict[str, Any], **options: Any) -> None:
        log.debug("Ray says: %s", "\n".join(data["lines"]))

    # The second variable stops older versions of Ray from printing a tip about GPUs.
    variables = {"RAY_gcs_server_port_wait_time_s": "2", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
    with ExitStack() as stack:
        _patch(stack, "worker:print_to_stdstream", note, "it may print its own notices")
        _patch(stack, "ray_constants:RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True, "SIGTERM may abort the process")
        stack.callback(ray.shutdown)
        try:
            # When started off the main thread, Ray installs no SIGTERM handler, and Ctrl-C cannot leave it half
            # connected.
            with environment(variables), chdir(folder), ThreadPoolExecutor(1) as thread:
                thread.submit(ray.init, address, log_to_driver=False, logging_level=logging.ERROR).result()
        except Exception as error:
            raise RunError(f"cannot join the Ray cluster at {address}: {str(error).strip()}") from None
        yield


@dataclass
class PrivateNode:
    """A one-node cluster that listens only on loopback and requires a newly generated token. It may be starting."""

    answer: IO[str]  # Its address appears here once it is up.
    errors: IO[str]
    secret: dict[str, str]
    scratch: str

    def is_up(self) -> bool:
        """Whether `joined` would not have to wait."""
        with selectors.DefaultSelector() as selector:
            selector.register(self.answer, selectors.EVENT_READ)
            return bool(selector.select(0))

    @contextmanager
    def joined(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(_reread_token)
            stack.enter_context(environment(self.secret))
            # Ray reads these settings only once, so setting the environment is not enough if it is already imported.
            if not _reread_token():
                _warn_missing("AuthenticationTokenLoader", "a process may be able to start it only once")
            _patch(stack, "ray_constants:ENABLE_RAY_CLUSTER", False, "it may listen beyond loopback")
            under_uv = "under `uv run` it may copy this folder"
            _patch(stack, "ray_constants:RAY_ENABLE_UV_RUN_RUNTIME_ENV", False, under_uv)
            if not (address := self.answer.readline().strip()):
                self.errors.seek(0)
                cause = self.errors.read()[-2000:].rstrip()
                raise RunError(f"Ray did not start (--workers 0 runs without it):\n{cause}")
            # Avoid the current folder, where a user's file could shadow one of our modules.
            with connection(address, self.scratch):
                yield


@contextmanager
def private_node(workers: int, tasks: int, scratch: str) -> Iterator[PrivateNode]:
    """Start a private node without waiting for it, and stop it after the block."""
    secret = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    variables = {
        **secret,
        # On every system, this makes Ray bind to loopback and look for no other address.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "PYTHONPATH": os.pathsep.join(_import_path()),
    }
    command = [sys.executable, "-P", "-m", "workers.pools.private_node", str(workers), str(tasks)]
    _allow_open_files()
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
            start_new_session=True,  # Only the driver should receive Ctrl-C.
        )
        stack.callback(node.communicate, "\n")
        assert node.stdout
        yield PrivateNode(node.stdout, errors, secret, scratch)


def _allow_open_files() -> None:
    """Raise the limit on open files. Ray's processes inherit it, and keep several sockets for each worker."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2**16  # Ray recommends this limit.
    while wanted > soft != resource.RLIM_INFINITY:
        with suppress(ValueError, OSError):  # macOS reports an infinite hard limit, but refuses large values.
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
        wanted = hard if 0 < hard < wanted else wanted // 2


def _import_path() -> list[str]:
    """Return `sys.path` with the current folder last, so that a user's file cannot shadow a worker's imports."""
    here, folders = os.getcwd(), list(dict.fromkeys(map(os.path.abspath, sys.path)))
    if Path(__file__).resolve().parents[2] == Path(here):
        return folders
    return [*(folder for folder in folders if folder != here), here]


def _reread_token() -> bool:
    """Make Ray reload its authentication settings. Return False if this version lacks the means."""
    with suppress(ImportError, AttributeError, TypeError):
        resolve_name("ray._raylet:Config").initialize("")
        resolve_name("ray._raylet:AuthenticationTokenLoader").instance().reset_cache()
        return True
    return False


def _patch(stack: ExitStack, name: str, value: Any, consequence: str) -> None:
    """Replace a `module:attribute` of `ray._private` until the stack closes."""
    home, attribute = name.split(":")
    try:
        module = resolve_name(f"ray._private.{home}:")
        stack.callback(setattr, module, attribute, getattr(module, attribute))
    except (ImportError, AttributeError):
        _warn_missing(attribute, consequence)
    else:
        setattr(module, attribute, value)


def _warn_missing(name: str, consequence: str) -> None:
    import ray

    log.warning("Ray %s lacks %s, so %s. Results are not affected", ray.__version__, name, consequence)
