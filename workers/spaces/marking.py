"""Kernels that write readings to a row, with the markers of `storage.readings` for missing and infinite ones."""

from __future__ import annotations

from storage.readings import FLOAT32_MAX, INFINITE, LARGEST, MISSING
from workers.arrays import Floats, Singles
from workers.compiled import bare_kernel, inline


@inline
def marked(value: float) -> float:
    """Return the number that a row holds for this reading."""
    if abs(value) <= LARGEST:
        return value
    if value != value:  # It is NaN.
        return MISSING
    size = LARGEST if abs(value) <= FLOAT32_MAX else INFINITE
    return size if value > 0 else -size


@bare_kernel
def mark(readings: Floats, row: Singles) -> None:
    """Write the readings to the start of the row."""
    for part in range(len(readings)):
        row[part] = marked(readings[part])
