"""Sends a job's large values once, however many of its segments and items use them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from workers.work import Segment

_FIELDS = ("controller", "weights")


class Packer:
    """One a job. The values must not change while it lasts."""

    def __init__(self, share: Callable[[Any], Any]) -> None:
        self._share = share
        self._shared: dict[int, tuple[Any, Any]] = {}  # holds each value, so that its id is not reused

    def share(self, value: Any) -> Any:
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self._share(value)
        return self._shared[id(value)][1]

    def clear(self) -> None:
        self._shared.clear()

    def pack(self, segments: Sequence[Segment]) -> list[Any]:
        """A call's arguments: the segments, with a number in place of each large value, and then those values."""
        shared: dict[Any, int] = {}
        packed = []
        for segment in segments:
            numbers: dict[str, Any] = {}
            for name in _FIELDS:
                value = getattr(segment, name)
                if (stand_in := self.share(value)) is not value:
                    numbers[name] = shared.setdefault(stand_in, len(shared))
            packed.append(replace(segment, **numbers) if numbers else segment)
        return [packed, *shared]


def unpack(segments: Sequence[Segment], shared: Sequence[Any]) -> tuple[Segment, ...]:
    return tuple(
        replace(s, **{name: shared[number] for name in _FIELDS if isinstance(number := getattr(s, name), int)})
        for s in segments
    )
