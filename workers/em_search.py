"""The search for a better model on one shard: split the states, run stepwise EM, and merge what did not pay."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.em_counts import Counts, Estimator
from workers.em_merge import Merges
from workers.em_starts import split
from workers.em_step import Episodes, Reading
from workers.work import Scores

UPDATES = 40  # of stepwise EM after a split, before it settles
BATCH = 30  # steps in an update, for each state and move
SHRINK = 0.8  # the share of the states left by one rung of merging
SLACK = 2e-5  # a difference in log-likelihood a step that never matters


def lead(scores: Scores, i: int, j: int) -> tuple[float, float]:
    """Model i's lead over model j in log-likelihood an episode, and its standard error."""
    scatter = scores.scatter[i, i] + scores.scatter[j, j] - 2 * scores.scatter[i, j]
    return float(scores.mean[i] - scores.mean[j]), math.sqrt(max(scatter, 0.0)) / scores.episodes


@dataclass(frozen=True)
class Search:
    """A reducer that gives one model for each shard. It grows `start` until that stops paying or `effort` is spent."""

    reading: Reading
    start: Counts
    fitted: bool  # `start` is a fitted model rather than a guess
    leak: float  # see `split`
    most_states: int
    effort: float  # in compiled steps
    seed: int

    def reduce(self, blocks: Sequence[Block]) -> list[Counts]:
        climb = _Climb(self.reading.episodes(blocks), np.random.default_rng(self.seed))
        best = None if self.fitted else climb.rung(climb.trained(self.start, UPDATES // 2))
        while True:
            before = climb.spent
            larger = split(best.counts if best else self.start, self.most_states, self.leak, climb.rng)
            found = climb.pruned(climb.trained(larger, UPDATES), int(self.most_states * 0.7))
            if best and not climb.better(found, best):
                return [min(found, best, key=lambda rung: (climb.better(best, rung), rung.counts.states)).counts]
            best = found
            if climb.spent + 2 * (climb.spent - before) > self.effort:
                return [best.counts]

    def merge(self, parts: Sequence[list[Counts]]) -> list[Counts]:
        return [counts for part in parts for counts in part]


@dataclass(frozen=True)
class _Rung:
    counts: Counts
    likelihoods: NDArray[np.float64]  # [held-out episodes]


class _Climb:
    """A shard's episodes, a fifth of them held out, and the effort spent on them."""

    def __init__(self, data: Episodes, rng: np.random.Generator) -> None:
        self.data, self.rng, self.spent = data, rng, 0.0
        order = rng.permutation(len(data.offsets) - 1)
        self.length = len(data.symbols) / len(order)
        self.held, self.training = order[: math.ceil(len(order) / 5)], order[len(order) // 5 :]

    def batch(self, steps: float) -> NDArray[np.int64]:
        return self.rng.choice(self.training, min(math.ceil(steps / self.length), len(self.training)), replace=False)

    def trained(self, counts: Counts, updates: int, settling: int = 8) -> Counts:
        """Quick, noisy updates that travel far, then slower ones that average the noise out."""
        estimator, steps = Estimator(counts), max(8000, BATCH * counts.earned.size)
        for _ in range(updates):
            estimator.step(self.data, self.batch(steps), 0.3)
        for _ in range(settling):
            estimator.step(self.data, self.batch(steps), 0.85)
        self.spent += estimator.spent
        return estimator.counts

    def rung(self, counts: Counts) -> _Rung:
        estimator = Estimator(counts)
        likelihoods = estimator.likelihoods(self.data, self.held)
        self.spent += estimator.spent
        return _Rung(counts, likelihoods)

    def better(self, one: _Rung, other: _Rung) -> bool:
        gain, error = lead(Scores.of(np.stack([one.likelihoods, other.likelihoods])), 0, 1)
        return gain > max(2 * error, SLACK * self.length)

    def pruned(self, counts: Counts, most: int) -> _Rung:
        """The smallest model on a ladder of merges that is not clearly worse than the best on it."""
        best = last = self.rung(counts)
        while (states := last.counts.states) > 1:
            chosen = self.batch(min(12000, 100 * states + 2000))
            merges = Merges.of(last.counts, self.data, chosen)
            self.spent += len(chosen) * self.length * (100 + 6 * states)
            rung = self.rung(self.trained(merges.apply(last.counts, int(SHRINK * states)), 0, 3))
            if states <= most and self.better(best, rung):
                break
            last = rung
            if states > most or rung.likelihoods.sum() > best.likelihoods.sum():
                best = rung
        return last
