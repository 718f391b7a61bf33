"""Sums the keys of `info` that the user tracks, over the steps of each episode."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from storage.errors import InputError
from workers.spaces.values import show


def as_number(value: Any) -> float | None:
    """Return a number, a flag or an array with one of those as a float, and None for anything else."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return float(value) if isinstance(value, Real) and abs(float(value)) < math.inf else None


class Tracker:
    def __init__(self, keys: Sequence[str], episodes: int) -> None:
        self._keys, self.sums = keys, np.full((episodes, len(keys)), np.nan)  # As in a `Listing`.

    def add(self, episode: int, step: int, info: Any) -> None:
        """A key that is absent at a step adds nothing."""
        for column, key in enumerate(self._keys if isinstance(info, Mapping) else ()):
            if key not in info:
                continue
            if (number := as_number(info[key])) is None:
                raise InputError(f"--track: info[{key!r}] is {show(info[key])} at step {step}, and no finite number")
            so_far = self.sums[episode, column]
            self.sums[episode, column] = number if math.isnan(so_far) else so_far + number
