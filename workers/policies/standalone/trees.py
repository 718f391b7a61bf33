from typing import Any

import numpy as np

from storage.readings import INFINITE, LARGEST, MISSING

STEP, LAG, FIRST, CHANGE, FADING, COUNT, AFTER, SUM_AFTER, SUM, HIGHEST, MATCH = range(
    11
)  # These are the kinds of feature.
BUCKET_EDGES = 0, 1, 2, 4, 8, 16, 32  # A count's bucket is the number of these that it exceeds.


def uniform_draw(key: int, time: int) -> float:
    """Draw a number from [0, 1), by SplitMix64 from the episode's key and the step."""
    x = ((key >> 1) + ((3 << 40) + time + 2) * 0x9E3779B97F4A7C15) % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return ((x ^ x >> 31) >> 11) / 2**53


def clipped(value: Any, size: float) -> float:
    return min(max(float(value), -size), size)


class Player:
    """A softmax or greedy policy. An action's logit is a sum of trees over features of the history, plus a bias.

    The bias is looked up by how often the action was played, the steps since it last was, and the mean signal that
    followed it. The signal is the reward if the policy sees rewards, and otherwise the observation's first part.
    """

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables

    def start(self, key: int) -> None:
        self.key, self.x = key, np.zeros(len(self.tables["features"]), np.float32)
        self.past: dict[int, Any] = {}  # This is a ring buffer of the last 128 rows.
        self.tallies = np.zeros((8, 64), np.float32)  # It counts how often each of the first parts has had each value.
        # For each action: the times that it was played, the step when it last was, and the summed signal.
        self.records = np.zeros((self.tables["values"].shape[1], 3), np.float32)

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        with np.errstate(over="ignore"):  # Whatever overflows is clipped.
            self.observe(time, row[: self.tables["columns"]])
        feature, cut, left, node = (self.tables[name] for name in ("feature", "cut", "left", "roots"))
        while (inner := feature[node] >= 0).any():
            node = np.where(inner, left[node] + (self.x[feature[node]] > cut[node]), node)
        biases = self.biases(time) if allowed is None else np.where(allowed, self.biases(time), -np.inf)
        logits = np.cumsum([biases, *self.tables["values"][left[node]]], axis=0, dtype=np.float32)[-1]
        if self.tables["greedy"]:
            return logits.argmax()
        cumulative = np.cumsum(np.exp(logits - logits.max()), dtype=float)
        return np.searchsorted(cumulative, cumulative[-1] * uniform_draw(self.key, time), side="right")

    def biases(self, time: int) -> Any:
        (times, last, readings), (low, high) = self.records.astype(float).T, self.tables["span"]
        level = np.clip(((readings - times * low) / (high - low) + 0.5) / (times + 1) * 16, 0, 15).astype(int)
        since = np.searchsorted(BUCKET_EDGES, time - last + 1) * (times > 0)
        return self.tables["table"][np.searchsorted(BUCKET_EDGES, times), since, level]

    def observe(self, time: int, row: Any) -> None:
        """Update the features. The row holds the observation's parts, and then the action that led to them."""
        x, action, self.past[time % 128] = self.x, int(row[-1]), row
        values = np.where((row >= 0) & (row < 64), row, 63).astype(int)
        self.tallies[np.arange(min(len(row), 8)), values[:8]] += 1
        if time:
            times, _, readings = self.records[action]
            if abs(reading := row[self.tables["watched"]]) <= LARGEST:
                readings = clipped(readings + reading, LARGEST)
            self.records[action] = times + 1, time, readings
        for f, (kind, column, k) in enumerate(self.tables["features"].tolist()):
            now = row[column]
            if kind == LAG:
                x[f] = self.past[(time - k) % 128][column] if k <= time else -1
            elif kind == COUNT:
                x[f] += now == k
            elif kind == CHANGE:
                before = self.past[max(time - k, 0) % 128][column]
                x[f] = MISSING if min(now, before) == MISSING else clipped(now - before, INFINITE)
            elif kind == SUM:
                if abs(now) <= LARGEST:
                    x[f] = clipped(x[f] + now, LARGEST)
            elif kind == SUM_AFTER:
                x[f] += (action == k and now != MISSING) * (1 if now > 0 else -1)
            elif kind == MATCH:
                x[f] = self.tallies[column % 8, values[k % len(row)]]
            elif kind == STEP:
                x[f] = time
            elif time == 0:
                x[f] = -1 if kind == AFTER else now
            elif kind == FADING:
                if abs(now) <= LARGEST:
                    x[f] = float(x[f]) + clipped(now - x[f], LARGEST) / k if abs(x[f]) <= LARGEST else now
            elif (kind == AFTER and action == k) or (kind == HIGHEST and now > x[f]):
                x[f] = now
