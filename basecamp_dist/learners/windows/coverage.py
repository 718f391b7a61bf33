"""Whether exploration still reaches new ground. Rewards play no part in that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows.window_tree import WindowTree
from workers.reducers.counting import StepCounts
from workers.shape import Shape

MOST_PAIRS = 2**18  # beyond this, pairs of observations share their cells
LEAP = 4  # a pair is new ground once its share of a batch is this many times its peak


@dataclass
class Coverage:
    """How often each observation has followed each other. One alone would not do, since sensor noise shows them all."""

    peak: NDArray[np.float64]  # [pairs]: about the highest share of a batch's steps
    steps: float = 0.0  # of the first full batch
    quiet: int = 0  # batches since one reached new ground

    @staticmethod
    def empty(shape: Shape) -> Coverage:
        return Coverage(np.zeros(min((shape.observations + 1) * shape.observations, MOST_PAIRS)))

    @property
    def grows(self) -> bool:
        """Explorers need a few batches to act on what one has found."""
        return self.quiet < 3

    def add(self, tree: WindowTree, batch: StepCounts, full: bool = True) -> None:
        """Take in a batch that was counted on this tree. A run's first few may be less than `full`."""
        observations = tree.shape.observations
        node, symbol = np.divmod(batch.visits.keys // 2, tree.shape.symbols)
        before = np.where(tree.length > 0, tree.last % observations, observations)[node]
        pair = (before * observations + symbol % observations) % len(self.peak)
        counts = np.bincount(pair, batch.visits.sums[:, 0], len(self.peak))
        steps = max(float(counts.sum()), 1.0)
        scale = self.steps or steps
        self.steps = scale if full else self.steps
        share, known = counts / steps, self.peak + 5 / scale  # a few steps may be chance
        new = share > LEAP * known
        # The peak lags behind a smaller rise, so that a steady one adds up to a leap.
        self.peak = np.where(new, share, self.peak + known * (np.maximum(share / known, 1) ** (1 / 3) - 1))
        self.quiet = 0 if new.any() else self.quiet + 1
