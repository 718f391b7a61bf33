"""Refusing, before any allocation, what cannot fit in memory."""

from __future__ import annotations

import contextlib
from pathlib import Path

import psutil

from storage.errors import InputError
from workers.shape import Shape


def memory_bytes() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require(needed: float, shape: Shape, what: str, remedy: str) -> None:
    """`needed` is the method's estimate, in bytes. One block of episodes is added to it."""
    needed += shape.horizon * 2500
    if needed > (have := memory_bytes()):
        raise InputError(
            f"{what} would need an estimated {needed / 1e9:,.3g} GB of memory, "
            f"and this machine has {have / 1e9:,.3g} GB. {remedy}"
        )
