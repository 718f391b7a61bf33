"""Sends a job's large values once, however many of its segments and items use them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from workers.work import Segment

_FIELDS = ("controller", "weights")  # These fields of a Segment may be large.


class Packer:
    """Caches the references to one job's shared values. The values must not change while the job lasts."""

    def __init__(self, share: Callable[[Any], Any]) -> None:
        self._share = share
        # Maps id(value) to (value, reference). Holding the value keeps its id from being reused.
        self._shared: dict[int, tuple[Any, Any]] = {}

    def share(self, value: Any) -> Any:
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self._share(value)
        return self._shared[id(value)][1]

    def clear(self) -> None:
        self._shared.clear()

    def pack(self, segments: Sequence[Segment]) -> list[Any]:
        """Return a call's arguments: the segments, with an index in place of each large value, then those values."""
        shared: dict[Any, int] = {}
        packed = []
        for segment in segments:
            indices: dict[str, Any] = {}
            for name in _FIELDS:
                value = getattr(segment, name)
                if (reference := self.share(value)) is not value:
                    indices[name] = shared.setdefault(reference, len(shared))
            packed.append(replace(segment, **indices) if indices else segment)
        return [packed, *shared]


def unpack(segments: Sequence[Segment], shared: Sequence[Any]) -> tuple[Segment, ...]:
    """Undo `Packer.pack` on the worker, by replacing each index with its shared value."""
    return tuple(
        replace(s, **{name: shared[index] for name in _FIELDS if isinstance(index := getattr(s, name), int)})
        for s in segments
    )
