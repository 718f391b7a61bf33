from typing import Any

import numpy as np

from storage.readings import INFINITE, LARGEST, MISSING

STEP, LAG, FIRST, CHANGE, FADING, COUNT, AFTER, SUM_AFTER, SUM, HIGHEST, MATCH = range(11)  # the kinds of feature
GRADES = 0, 1, 2, 4, 8, 16, 32  # a count's grade is how many of these it is above


def fraction(key: int, time: int) -> float:
    """A draw from 0 to 1, by SplitMix64."""
    x = ((key >> 1) + ((3 << 40) + time + 2) * 0x9E3779B97F4A7C15) % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return ((x ^ x >> 31) >> 11) / 2**53


def within(value: Any, size: float) -> float:
    return min(max(float(value), -size), size)


class Player:
    """An action's score is a sum of trees over features of the episode so far, plus an entry for its own record."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables

    def start(self, key: int) -> None:
        self.key, self.x = key, np.zeros(len(self.tables["features"]), np.float32)
        self.past: dict[int, Any] = {}  # the last 128 rows
        self.tallies = np.zeros((8, 64), np.float32)  # how often each of the first parts has shown each value
        self.records = np.zeros((self.tables["values"].shape[1], 3), np.float32)  # times played, when, and readings

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        with np.errstate(over="ignore"):  # Whatever overflows is clipped.
            self.observe(time, row)
        feature, cut, left, node = (self.tables[name] for name in ("feature", "cut", "left", "roots"))
        while (inner := feature[node] >= 0).any():
            node = np.where(inner, left[node] + (self.x[feature[node]] > cut[node]), node)
        own = self.own_scores(time) if allowed is None else np.where(allowed, self.own_scores(time), -np.inf)
        scores = np.cumsum([own, *self.tables["values"][left[node]]], axis=0, dtype=np.float32)[-1]
        if self.tables["greedy"]:
            return scores.argmax()
        edges = np.cumsum(np.exp(scores - scores.max()), dtype=float)
        return np.searchsorted(edges, edges[-1] * fraction(self.key, time), side="right")

    def own_scores(self, time: int) -> Any:
        (times, last, readings), (low, high) = self.records.astype(float).T, self.tables["span"]
        level = np.clip(((readings - times * low) / (high - low) + 0.5) / (times + 1) * 16, 0, 15).astype(int)
        since = np.searchsorted(GRADES, time - last + 1) * (times > 0)
        return self.tables["table"][np.searchsorted(GRADES, times), since, level]

    def observe(self, time: int, row: Any) -> None:
        """The row holds the parts, and then the action that led to them."""
        x, action, self.past[time % 128] = self.x, int(row[-1]), row
        values = np.where((row >= 0) & (row < 64), row, 63).astype(int)
        self.tallies[np.arange(min(len(row), 8)), values[:8]] += 1
        if time:
            times, _, readings = self.records[action]
            if abs(reading := row[self.tables["watched"]]) <= LARGEST:
                readings = within(readings + reading, LARGEST)
            self.records[action] = times + 1, time, readings
        for f, (kind, column, k) in enumerate(self.tables["features"].tolist()):
            now = row[column]
            if kind == LAG:
                x[f] = self.past[(time - k) % 128][column] if k <= time else -1
            elif kind == COUNT:
                x[f] += now == k
            elif kind == CHANGE:
                before = self.past[max(time - k, 0) % 128][column]
                x[f] = MISSING if min(now, before) == MISSING else within(now - before, INFINITE)
            elif kind == SUM:
                if abs(now) <= LARGEST:
                    x[f] = within(x[f] + now, LARGEST)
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
                    x[f] = float(x[f]) + within(now - x[f], LARGEST) / k if abs(x[f]) <= LARGEST else now
            elif (kind == AFTER and action == k) or (kind == HIGHEST and now > x[f]):
                x[f] = now
