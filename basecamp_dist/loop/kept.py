"""The episodes that a run keeps where steps are dear. They are a list of batches, oldest first."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from basecamp_dist.loop.sampler import Behaviour, OutOfSteps, Sampler
from workers.reducers.keeping import Scoring
from workers.reducers.steps import Steps
from workers.shape import Shape

# Beyond either cap, the oldest episodes are dropped.
MAX_ROWS = 1_000_000
MAX_BYTES = 2**27
BATCH_SHARE = 0.15  # A turn plays this share of the run's steps so far.
MAX_BATCH_SECONDS = 40  # Later turns grow no further, so that a time limit cuts off little.


def capacity(shape: Shape) -> int:
    """The most rows that are kept. An episode has one for its reset and one for each step, and one always fits."""
    return max(min(MAX_ROWS, MAX_BYTES // (4 * shape.row_size + 33)), shape.horizon + 1)


def drawn(batches: Sequence[Steps], shape: Shape, most_rows: float, rng: np.random.Generator) -> Steps:
    """Return the kept episodes in order, or a random choice of them that has about `most_rows` rows."""
    kept = Steps.joined(batches)
    order = rng.permutation(np.flatnonzero(kept.starts >= len(kept.step) - capacity(shape)))
    lengths = kept.lengths[order]
    return kept.only(order[lengths.cumsum() - lengths < most_rows])


def batch_steps(sampler: Sampler) -> float:
    """The real steps that a learner which reuses them adds in one turn."""
    return min(BATCH_SHARE * sampler.spent.steps, MAX_BATCH_SECONDS / sampler.step_seconds)


def play(sampler: Sampler, behaviours: Sequence[Behaviour], steps: float, *purpose: str | int) -> None:
    """Play about this many steps, in whole episodes, or as many as the limit allows. The sampler keeps them."""
    if (episodes := int(steps / sampler.length + 0.5)) < 1:
        return
    with suppress(OutOfSteps):
        for number, size in enumerate(sampler.instalments(episodes, sampler.shape.horizon)):
            sampler.reduce(sampler.items(behaviours, size, *purpose, number), Scoring(sampler.shape, 1)).result()
