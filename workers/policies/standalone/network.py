import math
from typing import Any

import numpy as np

from storage.readings import LARGEST
from workers.policies.standalone.heads import PartsPlayer, fraction

SINGLE = np.float32
RATES = np.array([[0.5], [0.2], [0.05]], SINGLE)  # The share of each fading mean that a step replaces.
KEPT = SINGLE(0.95)  # The share of a sum that is kept when a term is added.


def in_order(start: Any, terms: Any) -> Any:
    """start + terms[0] + terms[1] + ..., in single precision and in that order, as in training."""
    return np.cumsum(np.concatenate([np.broadcast_to(start, terms.shape[1:])[None], terms]), axis=0, dtype=SINGLE)[-1]


class Player(PartsPlayer):
    """A network over features of the episode so far, with a head for each part of the action."""

    last: Any  # The inputs at the step before.
    since: Any  # [units, gates, summed + 1]: sums since each action was last played.
    brought: Any  # [units, gates, summed + 1]: sums over the steps at which it was played.
    occurred: Any  # [units, codes]: whether each value of a large category has occurred.

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        tables, row = self.tables, row if allowed is None else np.concatenate([row, allowed])
        x = np.clip((self.features(time, stage, row) - tables["centre"]) / tables["spread"], -6, 6)
        first = np.maximum(in_order(tables["first_bias"], x.T[:, :, None] * tables["first"][:, None]), 0)
        second = in_order(tables["second_bias"], first.T[:, :, None] * tables["second"][:, None])
        second /= np.sqrt(1 + second * second)
        hidden = in_order(tables["last_bias"], second.T[:, :, None] * tables["last"].T[:, None])
        outputs = hidden + SINGLE(0.3) * in_order(SINGLE(0), x.T[:, :, None] * tables["skip"].T[:, None])
        heads: list[tuple[int, int, Any]] = []  # Each part, with its slot and its outputs.
        for own, parts in zip(outputs.astype(float), tables["slots"].tolist(), strict=True):
            ends = np.cumsum(np.maximum(tables["head_sizes"][parts], 1))
            heads += zip(parts, range(len(parts)), np.split(own, ends[:-1]), strict=True)
        left = int(tables["coupled"])
        room = self.room([self.odds(part, own, row) for part, _, own in heads] if left else [])
        vector, urgency = np.zeros(len(heads), SINGLE), np.zeros(len(heads))
        for number, (part, slot, own) in enumerate(heads):
            if not tables["head_sizes"][part]:
                vector[part], urgency[part] = self.amount(time, part, slot, own[0])
                continue
            if tables["coupled"]:
                own[int(tables["head_idle"][part])] -= math.log(max(room[number + 1, left], 1e-300))
            vector[part], urgency[part] = self.category(time, part, own, row)
            left = max(left - (vector[part] != tables["head_idle"][part]), 0)
        return self.limited(vector, urgency) if tables["has_parts"] else vector[0]

    def odds(self, part: int, logits: Any, row: Any) -> float:
        """Those that a category would be other than 0 if there were no limit on active parts."""
        if not self.tables["head_sizes"][part]:
            return 0.0
        idle, logits = int(self.tables["head_idle"][part]), self.masked(part, logits, row)
        others = np.delete(logits, idle)
        return float(np.exp(np.minimum(others[others > -np.inf] - logits[idle], 30)).sum())

    def room(self, odds: list[float]) -> Any:
        """[parts + 1, limit + 1]: the factor by which a limit lowers a part's odds, for the sake of those after it."""
        room = np.ones((len(odds) + 1, int(self.tables["coupled"]) + 1))
        room[:, 0] = 0
        for i in reversed(range(len(odds))):
            room[i, 1:] = room[i + 1, 1:] * (1 + odds[i] * room[i + 1, :-1]) / (1 + odds[i] * room[i + 1, 1:])
        return room

    def features(self, time: int, stage: int, row: Any) -> Any:
        """[units, features]"""
        tables, read = self.tables, row[self.tables["columns"]]
        amounts = np.where(np.abs(read) > LARGEST, self.last if time else 0, read)
        now = np.clip(np.where(tables["is_amount"], amounts, read == tables["matches"]), -1e15, 1e15).astype(SINGLE)
        gates, (coded, values) = tables["gates"], tables["codes"].T
        if not time:
            now[:, gates] = 0.5  # No action has been played yet.
            self.last, self.before, self.means = now, now, np.stack([now] * 3, axis=1)
            self.since = self.brought = self.occurred = SINGLE(0)
        self.means = self.means + np.maximum(RATES, SINGLE(1 / (time + 1))) * (now[:, None] - self.means)
        quick, middle, slow = self.means.transpose(1, 0, 2)
        summed = np.pad(now[:, None, tables["summed"]], ((0, 0), (0, 0), (0, 1)), constant_values=1)
        played, flags = now[:, gates, None], (now[:, coded] == values).astype(SINGLE)
        self.since = (KEPT * (played == 0)) * self.since + summed
        self.brought = np.where(played == 1, KEPT * self.brought + summed, self.brought)
        self.occurred = np.maximum(self.occurred, flags) * SINGLE(tables["horizon"] > 0)
        blocks = [now, now - self.last, self.last - self.before, quick - middle, middle - slow, slow]
        blocks += [self.since.reshape(len(now), -1), self.brought.reshape(len(now), -1), flags, self.occurred]
        horizon, self.before, self.last = tables["horizon"], self.last, now
        shared = [np.zeros(3, SINGLE)]  # A policy for an ongoing process has no horizon, and no clocks.
        if horizon:
            shared[0][:] = stage / horizon, 1 / (1 + (horizon - 1 - stage) / 4) ** 2, 1 / (1 + time / 4)
        if len(now) > 1:
            shared += [in_order(SINGLE(0), each) / SINGLE(len(now)) for each in (now, middle)]
        return np.hstack([*blocks, np.tile(np.concatenate(shared), (len(now), 1))])

    def amount(self, time: int, part: int, slot: int, standard: float) -> tuple[float, float]:
        """A Gaussian draw within the part's space, and its distance from 0 in half-ranges."""
        if not self.tables["greedy"]:
            first, second = fraction(self.key, time, part, 0), fraction(self.key, time, part, 1)
            standard += (
                self.tables["deviations"][slot] * math.sqrt(-2 * math.log(first)) * math.cos(2 * math.pi * second)
            )
        half_range, share = self.tables["head_half_range"][part], (standard + 1) / 2
        linear, cubic = self.tables["head_centre"][part] + half_range * standard, 2 * half_range * share * share * share
        value = self.settled(part, cubic if self.tables["head_cubic"][part] else linear)
        return value, abs(value) / half_range
