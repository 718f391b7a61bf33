"""Kernels that turn a simulator's numbers into those of a row. `storage.readings` explains the markers."""

from __future__ import annotations

from typing import Any

from storage.readings import FLOAT32_MAX, INFINITE, LARGEST, MISSING
from workers.compiled import bare_kernel, inline


@inline
def marked(value: Any) -> Any:
    """The number that a row holds for this reading."""
    if abs(value) <= LARGEST:
        return value
    if value != value:
        return MISSING
    size = LARGEST if abs(value) <= FLOAT32_MAX else INFINITE
    return size if value > 0 else -size


@bare_kernel
def mark(readings: Any, row: Any) -> None:
    """Write the readings to the start of the row."""
    for part in range(len(readings)):
        row[part] = marked(readings[part])
