"""Remembers the first reading in this process that did not fit its numbering, so that a run can warn of it once.

Such a reading can turn up at any step, deep inside a rollout, and it must not stop the episode.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

BEYOND_BOUNDS = "goes beyond the bounds"
"""The words by which a run recognises that it has already given a warning of this kind."""

_noted: list[str] = []


def note(part: str, reading: str, expected: str) -> None:
    """Remember that the part gave this reading, unless a warning is already waiting."""
    if not _noted:
        _noted.append(
            f"{part} {BEYOND_BOUNDS} or the pattern that it was expected to keep: it read {reading}, which is "
            f"not {expected}. Such a reading gets the symbol of the nearest expected one."
        )


def taken() -> str | None:
    """Return and clear the warning that was noted since the last call, if there is one."""
    return _noted.pop() if _noted else None


@contextmanager
def ignored() -> Iterator[None]:
    """Forget what is noted within the block, in which the readings are not the simulator's."""
    before = list(_noted)
    try:
        yield
    finally:
        _noted[:] = before
