import math
from typing import Any

import numpy as np

from storage.readings import LARGEST
from workers.policies.standalone.heads import PartsPlayer, fraction

SINGLE = np.float32
RATES = np.array([[0.5], [0.2], [0.05]], SINGLE)  # The share of each fading mean that a step replaces.


def in_order(start: Any, terms: Any) -> Any:
    """start + terms[0] + terms[1] + ..., in single precision and in that order, as in training."""
    return np.cumsum(np.concatenate([np.broadcast_to(start, terms.shape[1:])[None], terms]), axis=0, dtype=SINGLE)[-1]


class Player(PartsPlayer):
    """A network over features of the episode so far, with a head for each part of the action."""

    last: Any  # The inputs at the step before.

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        tables, row = self.tables, row if allowed is None else np.concatenate([row, allowed])
        x = np.clip((self.features(time, stage, row) - tables["centre"]) / tables["spread"], -6, 6)
        first = np.maximum(in_order(tables["first_bias"], x.T[:, :, None] * tables["first"][:, None]), 0)
        second = in_order(tables["second_bias"], first.T[:, :, None] * tables["second"][:, None])
        second /= np.sqrt(1 + second * second)
        hidden = in_order(tables["last_bias"], second.T[:, :, None] * tables["last"].T[:, None])
        outputs = hidden + SINGLE(0.3) * in_order(SINGLE(0), x.T[:, :, None] * tables["skip"].T[:, None])
        vector, urgency = np.zeros(tables["slots"].size, SINGLE), np.zeros(tables["slots"].size)
        for own, parts in zip(outputs.astype(float), tables["slots"].tolist(), strict=True):
            for slot, part in enumerate(parts):
                size = tables["head_sizes"][part]
                drawn = self.category(time, part, own[:size], row) if size else self.amount(time, part, slot, own[0])
                (vector[part], urgency[part]), own = drawn, own[max(size, 1) :]
        return self.limited(vector, urgency) if tables["has_parts"] else vector[0]

    def features(self, time: int, stage: int, row: Any) -> Any:
        """[units, features]"""
        tables, read = self.tables, row[self.tables["columns"]]
        amounts = np.where(np.abs(read) > LARGEST, self.last if time else 0, read)
        now = np.clip(np.where(tables["is_amount"], amounts, read == tables["matches"]), -1e15, 1e15).astype(SINGLE)
        if not time:
            self.last, self.before, self.means = now, now, np.stack([now] * 3, axis=1)
            self.sums = np.zeros((len(now), len(tables["gates"]), len(tables["summed"]) + 1), SINGLE)
        self.means = self.means + RATES * (now[:, None] - self.means)
        quick, middle, slow = self.means.transpose(1, 0, 2)
        added = np.pad(now[:, tables["summed"]], ((0, 0), (0, 1)), constant_values=1)
        self.sums = (SINGLE(0.95) * (now[:, tables["gates"], None] == 0)) * self.sums + added[:, None]
        blocks = [now, now - self.last, self.last - self.before, quick - middle, middle - slow, slow]
        horizon, self.before, self.last = tables["horizon"], self.last, now
        shared = [np.array([stage / horizon, 1 / (1 + (horizon - 1 - stage) / 4) ** 2], SINGLE)]
        if len(now) > 1:
            shared += [in_order(SINGLE(0), each) / SINGLE(len(now)) for each in (now, middle)]
        return np.hstack([*blocks, self.sums.reshape(len(now), -1), np.tile(np.concatenate(shared), (len(now), 1))])

    def amount(self, time: int, part: int, slot: int, standard: float) -> tuple[float, float]:
        """A Gaussian draw within the part's space, and its distance from 0 in half-ranges."""
        if not self.tables["greedy"]:
            first, second = fraction(self.key, time, part, 0), fraction(self.key, time, part, 1)
            standard += (
                self.tables["deviations"][slot] * math.sqrt(-2 * math.log(first)) * math.cos(2 * math.pi * second)
            )
        half_range = self.tables["head_half_range"][part]
        value = self.settled(part, self.tables["head_centre"][part] + half_range * standard)
        return value, abs(value) / half_range
