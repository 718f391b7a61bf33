"""Detects whether exploration still reaches new ground. Rewards play no part in that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from basecamp_dist.learners.windows.pooled_defaults import DEFAULTS
from basecamp_dist.learners.windows.window_tree import WindowTree
from workers.arrays import Floats
from workers.reducers.counting import StepCounts
from workers.shape import Shape


@dataclass
class Coverage:
    """Tracks how frequent each pair of successive observations has been.

    A batch reaches new ground if some pair is far more frequent in it than in any batch before. Single observations
    would not do, since sensor noise shows all of them sooner or later.
    """

    peak: Floats  # [pairs]. About the highest share of a batch's steps that each pair has had.
    steps: float = 0.0  # The steps of the first full batch, or 0 before it.
    quiet: int = 0  # The number of batches since one reached new ground.

    @staticmethod
    def empty(shape: Shape) -> Coverage:
        return Coverage(np.zeros(min((shape.observations + 1) * shape.observations, DEFAULTS.max_pairs)))

    @property
    def grows(self) -> bool:
        """Whether a recent batch reached new ground."""
        return self.quiet < DEFAULTS.quiet_batches

    def add(self, tree: WindowTree, batch: StepCounts, full: bool = True) -> None:
        """Take in a batch that was counted on this tree. The first few batches of a run may not be `full`."""
        observations = tree.shape.observations
        node, symbol = np.divmod(batch.visits.keys // 2, tree.shape.symbols)
        previous = np.where(tree.length > 0, tree.last % observations, observations)[node]
        pair = (previous * observations + symbol % observations) % len(self.peak)
        counts = np.bincount(pair, batch.visits.sums[:, 0], len(self.peak))
        steps = max(float(counts.sum()), 1.0)
        scale = self.steps or steps
        self.steps = scale if full else self.steps
        share, known = counts / steps, self.peak + DEFAULTS.chance_visits / scale
        new = share > DEFAULTS.new_ground_ratio * known
        # The peak follows only the cube root of a smaller rise, so that a steady rise adds up to new ground.
        self.peak = np.where(new, share, self.peak + known * (np.maximum(share / known, 1) ** (1 / 3) - 1))
        self.quiet = 0 if new.any() else self.quiet + 1
