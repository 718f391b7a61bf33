import math
from typing import Any

import numpy as np


def mixed(x: int) -> int:
    """SplitMix64's finaliser."""
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def fraction(key: int, time: int, part: int, draw: int) -> float:
    """A uniform number strictly between 0 and 1."""
    word = mixed((key + ((3 << 40) + time + 2) * 0x9E3779B97F4A7C15) % 2**64)
    return ((mixed((word + ((part << 24) + draw + 1) * 0x9E3779B97F4A7C15) % 2**64) >> 12) + 0.5) / 2**52


class PartsPlayer:
    """What the players share that draw each part of an action. They return a vector."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables

    def start(self, key: int) -> None:
        self.key = key

    def category(self, time: int, part: int, logits: Any, row: Any) -> tuple[float, float]:
        """An allowed value by the Gumbel-max trick, and by how much it beat the value that stands for 0."""
        if not self.tables.get("greedy"):
            logits = logits - np.log(-np.log([fraction(self.key, time, part, value) for value in range(len(logits))]))
        logits, idle = self.masked(part, logits, row), int(self.tables["head_idle"][part])
        return logits.argmax(), logits.max() - logits[idle] if 0 <= idle < len(logits) else np.inf

    def masked(self, part: int, logits: Any, row: Any) -> Any:
        column = self.tables["head_mask_columns"][part]
        return logits if column < 0 else np.where(row[column : column + len(logits)], logits, -np.inf)

    def settled(self, part: int, value: float) -> float:
        """An amount, rounded and clipped to its part's space."""
        value = math.floor(value + 0.5) if self.tables["head_whole"][part] else value
        return min(max(value, float(self.tables["head_low"][part])), float(self.tables["head_high"][part]))

    def limited(self, vector: Any, urgency: Any) -> Any:
        """The vector, with only the most urgent parts other than 0 if their number is limited."""
        idle = self.tables["head_idle"]
        active = np.flatnonzero(vector != idle)
        dropped = active[np.argsort(-urgency[active], kind="stable")[self.tables["head_max_active"] :]]
        vector[dropped] = idle[dropped]
        return vector
