"""How a row of parts holds readings that are missing or infinite.

A row holds only finite single-precision numbers, so that it can be sorted, compared and cut by a tree. The outermost
numbers are set aside as markers, in the order MISSING < -INFINITE < every ordinary reading < INFINITE.

An exported policy holds a copy of this file, so it needs only NumPy.
"""

from __future__ import annotations

from typing import Any

import numpy as np

FLOAT32_MAX = float(np.finfo(np.float32).max)  # A reading of a greater size counts as infinite.
MISSING = -FLOAT32_MAX
INFINITE = FLOAT32_MAX - 2.0**104  # Single-precision numbers of this size lie 2**104 apart.
LARGEST = INFINITE - 2.0**104  # This is the greatest size of an ordinary reading.


def is_ordinary(readings: Any) -> Any:
    """Which of a row's numbers are readings rather than markers."""
    return np.abs(readings) <= LARGEST


def unmarked(readings: Any) -> Any:
    """The readings with NaN and infinity in place of the markers."""
    special = np.where(readings == MISSING, np.float32(np.nan), np.copysign(np.float32(np.inf), readings))
    return np.where(np.abs(readings) > LARGEST, special, readings)
