"""Helpers for the raw values that a user's simulator gives, which may be missing or malformed."""

from __future__ import annotations

import math
import reprlib
from enum import Enum
from typing import Any

import numpy as np

from workers.arrays import Floats


class OutsideSpace(ValueError):
    """A value does not belong to its space. The message says which part of it is wrong."""


def show(value: Any) -> str:
    """A short, printable form of a value from the user's code."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def is_missing(value: Any) -> bool:
    """Whether it is None or NaN, either of which can stand for a whole array, tuple or dict."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))


def numbers_in(value: Any, cells: int) -> Floats:
    """Return the value as `cells` floats, with NaN for a missing reading. Raises ValueError for any other content."""
    if is_missing(value):
        return np.full(cells, np.nan)
    array = np.asarray(value)
    if array.dtype.kind == "O":
        array = np.array([_number(item) for item in array.ravel()])
    if array.size != cells or array.dtype.kind not in "biuf":
        raise ValueError(f"{show(value)} is not {cells} numbers")
    return array.astype(np.float64).ravel()


def _number(item: Any) -> float:
    item = item.value if isinstance(item, Enum) else item
    if isinstance(item, str | bytes) or not (item is None or hasattr(item, "__float__")):
        raise ValueError(f"{show(item)} is not a number")
    try:
        return math.nan if item is None else float(item)
    except OverflowError:
        return math.inf if item > 0 else -math.inf
