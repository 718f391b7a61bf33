"""Trains a network policy inside a world model, by the same rounds as on real episodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from workers.reducers.network.trainee import Trainee
from workers.reducers.network.training import Training
from workers.reducers.steps import Steps
from workers.reducers.world.focus import in_focus
from workers.reducers.world.imagining import Situations, favouring_recent, imagine
from workers.reducers.world.model import WorldModel
from workers.work import check_time

# A rollout begins at a real history and is this short, so that a model's errors cannot build up for the policy to
# exploit (Janner et al., 2019). The critic accounts for what lies beyond it.
ROLLOUT_STEPS = 10
TWINS = 2  # See `without_shared_luck`.


@dataclass(frozen=True)
class Practice:
    training: Training  # Of the first round. Its `episode_seeds` is the number of histories that a round begins at.
    world: WorldModel
    recorded: Steps
    rounds: int
    deadline: float

    def __call__(self) -> Trainee:
        """Return the last trainee whose numbers are all finite."""
        shape, trainee, rng = self.training.shape, self.training.trainee, np.random.default_rng(self.training.seed)
        real = Situations.of(self.recorded, shape, trainee.policy.inputs).pick(in_focus(self.recorded, shape))
        for _ in range(self.rounds):
            check_time(self.deadline)
            starts = real.pick(favouring_recent(len(real.steps), self.training.episode_seeds, rng))
            with np.errstate(all="ignore"):
                data = imagine(shape, self.world, trainee.policy, starts, TWINS, ROLLOUT_STEPS, rng)
            trained = replace(self.training, trainee=trainee, seed=int(rng.integers(2**63))).trained_on(data)
            if not trained.is_finite():
                break
            trainee = trained
        return trainee
