"""The search for a better model on one shard: split the states, run stepwise EM, and merge what did not pay."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.reducers.em.counts import Counts, Estimator
from workers.reducers.em.episodes import Episodes, Reading
from workers.reducers.em.merge import Merges
from workers.reducers.em.starts import split
from workers.scores import Scores
from workers.work import check_time

BATCH = 40  # steps in an update, for each state and move
STAGE = 6e8  # compiled steps, after which a run of updates or a ladder of merges is cut short, times the depth
MOMENTUM = 0.95  # in a deep search: EM crawls along the directions that the observations say least about
SETTLING = 400_000  # steps in an update that ends a stage
SMALL = 32  # states; up to here, one shard is enough to settle a model
ROOMY = 0.7  # the share of the most states, up to which a model is split without being merged down first
SHRINK = 0.8  # the share of the states left by one rung of merging
SLACK = 2e-5  # a difference in log-likelihood a step that never matters

Mode = Literal["fresh", "split", "refined"]  # grow a guess; grow a fitted model; or only go on with its EM


@dataclass(frozen=True)
class Search:
    """A reducer that gives one model for each shard. It grows `start` until that stops paying or `effort` is spent."""

    reading: Reading
    start: Counts
    mode: Mode
    most_states: int
    care: float  # about 1: scales the number of updates and the least batch
    effort: float  # in compiled steps
    seed: int
    deadline: float = math.inf  # a time.time()
    depth: float = 1.0  # from 1: scales the batches and the stages, since a model's last faults are faint

    def reduce(self, blocks: Sequence[Block]) -> list[Counts]:
        climb = _Climb(self.reading.episodes(blocks), self)
        return [self._grown(climb).counts]

    def _grown(self, climb: _Climb) -> _Rung:
        updates = round(40 * self.care * max(self.care, 1))
        if self.mode == "refined":
            return climb.trained(self.start, updates, 0.7)
        # A large model keeps its counts: estimated from one batch, it would lose to any smaller one.
        inertia = float(self.start.states > SMALL)
        best = climb.trained(self.start, 20) if self.mode == "fresh" else climb.settled(self.start, inertia)
        while True:
            before, base = climb.spent, best
            if best.counts.states > SMALL:
                base = climb.pruned(best, min(best.counts.states, int(ROOMY * self.most_states)))
            found = climb.trained(split(base.counts, self.most_states, climb.rng, self.reading.encoding), updates)
            # A large model is pruned in the next round: one shard cannot tell its faint distinctions from noise.
            if found.counts.states > 2 * SMALL:
                return found
            found = climb.pruned(found, self.most_states)
            if not climb.better(found, best):
                return min(found, best, key=lambda rung: (climb.better(best, rung), rung.counts.states))
            best = found
            if climb.spent + 2 * (climb.spent - before) > self.effort:
                return best

    def merge(self, parts: Sequence[list[Counts]]) -> list[Counts]:
        return [counts for part in parts for counts in part]


@dataclass(frozen=True)
class _Rung:
    counts: Counts
    likelihoods: NDArray[np.float64]  # [held-out episodes]


class _Climb:
    """A shard's episodes, some of them held out, and the effort spent on them."""

    def __init__(self, data: Episodes, search: Search) -> None:
        self.data, self.search, self.rng, self.spent = data, search, np.random.default_rng(search.seed), 0.0
        order = self.rng.permutation(len(data.offsets) - 1)
        self.length = len(data.symbols) / len(order)
        held = math.ceil(min(len(order) / 5, SETTLING / 4 / self.length))
        self.held, self.training = order[:held], order[min(held, len(order) - 1) :]

    def batch(self, steps: float) -> NDArray[np.int64]:
        check_time(self.search.deadline)
        return self.rng.choice(self.training, min(math.ceil(steps / self.length), len(self.training)), replace=False)

    def trained(self, counts: Counts, updates: int, inertia: float = 0.3) -> _Rung:
        """Quick, noisy updates that travel far, then slower ones that average the noise out."""
        estimator = Estimator(counts)
        steps = BATCH * max(250 * self.search.care * self.search.depth, counts.earned.size)
        for update in range(updates):
            if update < 10 or estimator.spent < STAGE * self.search.depth:
                estimator.step(self.data, self.batch(steps), inertia, MOMENTUM * (self.search.depth > 1))
        for _ in range(4):
            estimator.step(self.data, self.batch(steps), 0.7)
        self.spent += estimator.spent
        return self.settled(estimator.counts, float(counts.states > SMALL))

    def settled(self, counts: Counts, inertia: float, steps: float = SETTLING) -> _Rung:
        """One update on many episodes, and the result's held-out likelihoods."""
        estimator = Estimator(counts)
        estimator.step(self.data, self.batch(steps), inertia)
        likelihoods = estimator.likelihoods(self.data, self.held)
        self.spent += estimator.spent
        return _Rung(estimator.counts, likelihoods)

    def better(self, one: _Rung, other: _Rung, errors: float = 2.0) -> bool:
        gain, error = Scores.of(np.stack([one.likelihoods, other.likelihoods])).lead(0, 1)
        return gain > max(errors * error, SLACK * self.length)

    def pruned(self, first: _Rung, most: int) -> _Rung:
        """The smallest model on a ladder of merges that is not clearly worse than the best on it."""
        best = last = chosen = first
        limit = self.spent + STAGE
        while (states := last.counts.states) > 1 and (states > most or self.spent < limit):
            sample = self.batch(min(12000, 100 * states + 2000))
            fewer = Merges.of(last.counts, self.data, sample).apply(last.counts, int(SHRINK * states))
            self.spent += len(sample) * self.length * (100 + 6 * states)
            rung = self.trained(fewer, 4) if states <= SMALL else self.settled(fewer, 1.0, SETTLING / 4)
            if states > most or not self.better(best, rung, 1.0):
                chosen = rung
            elif last is not chosen or states > SMALL:  # a small model's next rung is cheap, and may recover
                break
            last = rung
            if states > most or rung.likelihoods.sum() > best.likelihoods.sum():
                best = rung
        return chosen
