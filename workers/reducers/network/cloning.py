"""Behaviour cloning: many rounds of imitation on the same recorded episodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

from workers.reducers.network.decisions import Decisions
from workers.reducers.network.trainee import Trainee
from workers.reducers.network.training import Training
from workers.reducers.steps import Steps
from workers.work import check_time


@dataclass(frozen=True)
class Cloning:
    training: Training  # Of the first round.
    recorded: Steps
    rounds: int
    deadline: float

    def __call__(self) -> Trainee:
        """Return the last trainee whose numbers are all finite. The learning rate falls to 0 over the rounds."""
        first, trainee = self.training, self.training.trainee
        data = Decisions.of([self.recorded.block(first.shape)], first.shape, trainee.policy.inputs)
        for done in range(self.rounds):
            check_time(self.deadline)
            training = replace(
                first, trainee=trainee, seed=first.seed + done, rate=first.rate * (1 - done / self.rounds)
            )
            if not (trained := training.trained_on(data)).is_finite():
                break
            trainee = trained
        return trainee
