"""Split-merge EM: the search for a better hidden Markov model on one shard.

Each round splits the states in two, trains the larger model by stepwise EM, and merges states again until the held-out
log-likelihood falls. Rounds repeat while that likelihood clearly improves and the budget lasts. Petrov, Barrett,
Thibaux and Klein (2006) learn latent grammars by such a cycle. Costs are in table steps, the time of one step of the
tabular kernel.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from storage.shards import Block
from workers.arrays import Floats, Ints
from workers.reducers.em.counts import Counts, Estimator
from workers.reducers.em.episodes import Episodes, Reading
from workers.reducers.em.merge import Merges
from workers.reducers.em.starts import split
from workers.scores import Scores
from workers.work import check_time

BATCH_STEPS_PER_ROW = 40  # A batch has this many steps for each pair of a state and a move.
STAGE_COST = 6e8  # A series of merges stops at this cost, and a series of updates at `batch_scale` times as much.
# Searches with `batch_scale` above 1 use momentum, because EM is slow in the directions that the observations say least
# about.
MOMENTUM = 0.95
FINAL_BATCH_STEPS = 400_000  # The update that ends a stage has a batch of this many steps.
SMALL_MODEL_STATES = 32  # One shard is enough to estimate a model with up to this many states.
PRE_SPLIT_SHARE = 0.7  # Before it is split, a large model is merged down to this share of `most_states`.
MERGE_RATIO = 0.8  # One round of merging keeps this share of the states.
LIKELIHOOD_TOLERANCE = 2e-5  # A difference in log-likelihood per step below this never matters.

# "fresh" grows a random initial model, "split" grows a fitted model, and "refined" only continues a fitted model's EM.
Mode = Literal["fresh", "split", "refined"]


@dataclass(frozen=True)
class Search:
    """A reducer that returns one model for each shard.

    It grows `start` until the held-out likelihood stops improving or `effort` is spent.
    """

    reading: Reading
    start: Counts
    mode: Mode
    most_states: int
    training_scale: float  # This factor, of about 1, scales the number of updates and the smallest batch.
    effort: float  # The budget, in table steps.
    seed: int
    deadline: float = math.inf  # This is compared with time.time().
    # This factor, of at least 1, scales the batches and the stages, because a model's last errors take more data to
    # detect.
    batch_scale: float = 1.0

    def reduce(self, blocks: Sequence[Block]) -> list[Counts]:
        trainer = _Trainer(self.reading.episodes(blocks), self)
        return [self._grow(trainer).counts]

    def _grow(self, trainer: _Trainer) -> _ScoredModel:
        updates = round(40 * self.training_scale * max(self.training_scale, 1))
        if self.mode == "refined":
            return trainer.trained(self.start, updates, 0.7)
        # A large model keeps its old counts. Estimated from one batch alone, it would lose to any smaller model.
        inertia = float(self.start.states > SMALL_MODEL_STATES)
        best = trainer.trained(self.start, 20) if self.mode == "fresh" else trainer.settled(self.start, inertia)
        while True:
            spent_before, base = trainer.spent, best
            if best.counts.states > SMALL_MODEL_STATES:
                base = trainer.pruned(best, min(best.counts.states, int(PRE_SPLIT_SHARE * self.most_states)))
            found = trainer.trained(split(base.counts, self.most_states, trainer.rng, self.reading.encoding), updates)
            # A large model is pruned in the learner's next round, because one shard cannot tell its fine distinctions
            # from noise.
            if found.counts.states > 2 * SMALL_MODEL_STATES:
                return found
            found = trainer.pruned(found, self.most_states)
            if not trainer.better(found, best):
                return min(found, best, key=lambda model: (trainer.better(best, model), model.counts.states))
            best = found
            if trainer.spent + 2 * (trainer.spent - spent_before) > self.effort:
                return best

    def merge(self, parts: Sequence[list[Counts]]) -> list[Counts]:
        return [counts for part in parts for counts in part]


@dataclass(frozen=True)
class _ScoredModel:
    """A model, and its log-likelihood on each held-out episode."""

    counts: Counts
    log_likelihoods: Floats  # [held-out episodes]


class _Trainer:
    """Splits a shard's episodes into training and held-out ones, and tracks the cost of the work done on them."""

    def __init__(self, data: Episodes, search: Search) -> None:
        self.data, self.search, self.rng, self.spent = data, search, np.random.default_rng(search.seed), 0.0
        order = self.rng.permutation(len(data.offsets) - 1)
        self.mean_length = len(data.symbols) / len(order)
        held = math.ceil(min(len(order) / 5, FINAL_BATCH_STEPS / 4 / self.mean_length))
        self.held_out, self.training = order[:held], order[min(held, len(order) - 1) :]

    def batch(self, steps: float) -> Ints:
        """Draw training episodes with about this many steps in all."""
        check_time(self.search.deadline)
        return self.rng.choice(
            self.training, min(math.ceil(steps / self.mean_length), len(self.training)), replace=False
        )

    def trained(self, counts: Counts, updates: int, inertia: float = 0.3) -> _ScoredModel:
        """Train with fast, noisy updates, and then with a few slower ones that average the noise out."""
        estimator = Estimator(counts)
        steps = BATCH_STEPS_PER_ROW * max(
            250 * self.search.training_scale * self.search.batch_scale, counts.reward_sums.size
        )
        for update in range(updates):
            if update < 10 or estimator.spent < STAGE_COST * self.search.batch_scale:
                estimator.step(self.data, self.batch(steps), inertia, MOMENTUM * (self.search.batch_scale > 1))
        for _ in range(4):
            estimator.step(self.data, self.batch(steps), 0.7)
        self.spent += estimator.spent
        return self.settled(estimator.counts, float(counts.states > SMALL_MODEL_STATES))

    def settled(self, counts: Counts, inertia: float, steps: float = FINAL_BATCH_STEPS) -> _ScoredModel:
        """Make one update on a large batch, and score the result on the held-out episodes."""
        estimator = Estimator(counts)
        estimator.step(self.data, self.batch(steps), inertia)
        log_likelihoods = estimator.likelihoods(self.data, self.held_out)
        self.spent += estimator.spent
        return _ScoredModel(estimator.counts, log_likelihoods)

    def better(self, one: _ScoredModel, other: _ScoredModel, errors: float = 2.0) -> bool:
        """Return whether `one` is more likely than `other` on held-out episodes, by over `errors` standard errors."""
        gain, error = Scores.of(np.stack([one.log_likelihoods, other.log_likelihoods])).lead(0, 1)
        return gain > max(errors * error, LIKELIHOOD_TOLERANCE * self.mean_length)

    def pruned(self, first: _ScoredModel, max_states: int) -> _ScoredModel:
        """Merge states round after round, and return the smallest model that is not clearly worse than the best.

        Merging continues whatever it costs until at most `max_states` states remain.
        """
        best = last = chosen = first
        limit = self.spent + STAGE_COST
        while (states := last.counts.states) > 1 and (states > max_states or self.spent < limit):
            sample = self.batch(min(12000, 100 * states + 2000))
            merged = Merges.of(last.counts, self.data, sample).apply(last.counts, int(MERGE_RATIO * states))
            self.spent += len(sample) * self.mean_length * (100 + 6 * states)
            model = (
                self.trained(merged, 4)
                if states <= SMALL_MODEL_STATES
                else self.settled(merged, 1.0, FINAL_BATCH_STEPS / 4)
            )
            if states > max_states or not self.better(best, model, 1.0):
                chosen = model
            elif (
                last is not chosen or states > SMALL_MODEL_STATES
            ):  # A small model's next round is cheap, and may recover.
                break
            last = model
            if states > max_states or model.log_likelihoods.sum() > best.log_likelihoods.sum():
                best = model
        return chosen
