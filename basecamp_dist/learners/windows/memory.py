"""Refuses a request that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

import contextlib
from pathlib import Path

import psutil

from storage.errors import InputError
from workers.shape import Shape

STEPS_PER_BYTE = 3e4  # The driver holds about one byte of work items for this many steps of a batch.
BLOCK_BYTES_PER_STEP = 2500  # One block of episodes takes about this much for each step of the horizon.


def memory_bytes() -> int:
    """Return the machine's memory, or the container's limit if that is lower."""
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require(needed: float, shape: Shape, what: str, remedy: str) -> None:
    """Raise InputError unless the learner's estimate of `needed` bytes fits, together with one block of episodes."""
    needed += shape.horizon * BLOCK_BYTES_PER_STEP
    if needed > (have := memory_bytes()):
        raise InputError(
            f"{what} would need an estimated {needed / 1e9:,.3g} GB of memory, "
            f"and this machine has {have / 1e9:,.3g} GB. {remedy}"
        )
