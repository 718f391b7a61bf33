"""Saves a run's state often and at little cost, and reads it back."""

from __future__ import annotations

import logging
import time
from dataclasses import asdict
from typing import Any

from basecamp_dist import policy
from basecamp_dist.learners.baselines import Baselines
from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.learners.network.imagination import Imagination
from basecamp_dist.learners.network.imitation import Imitation
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.learners.reactive import Reactive
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.learners.windows.coverage import Coverage
from basecamp_dist.learners.windows.explorers import Explorers
from basecamp_dist.learners.windows.layered import Layered
from basecamp_dist.learners.windows.layers import Sample
from basecamp_dist.learners.windows.options import WindowOptions
from basecamp_dist.learners.windows.paper import Paper, Spanners
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.window_tree import WindowTree
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.driver import State
from basecamp_dist.loop.evaluation import Estimate
from basecamp_dist.loop.form import Form
from basecamp_dist.loop.sampler import Spent
from basecamp_dist.loop.scheduler import Account, Scheduler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.problems.problem import Problem
from basecamp_dist.run.files import METRICS, RESULT, STATE, RunFiles
from basecamp_dist.run.kept import KeptFiles
from storage.errors import InputError
from storage.files import delete_file
from storage.records import TooLarge
from storage.schemas.checkpoint import CHECKPOINT
from storage.schemas.formats import check_file
from storage.schemas.policy import sizes_of
from workers.reducers.counting import Tally
from workers.reducers.em.counts import Counts
from workers.reducers.network.gradients import Adam
from workers.reducers.network.trainee import Trainee
from workers.reducers.trees.critic import Critic
from workers.scores import Observed, Tails
from workers.work import Usage

# The class for each kind in storage/schemas/checkpoint.py. A name on the left changes only with a migration.
CLASSES = policy.CLASSES | {
    "State": State,
    "Spent": Spent,
    "Observed": Observed,
    "Tails": Tails,
    "Scheduler": Scheduler,
    "Account": Account,
    "Selection": Selection,
    "Evaluation": Estimate,
    "Form": Form,
    "Trial": Trial,
    "Candidate": Candidate,
    "WindowOptions": WindowOptions,
    "Paper": Paper,
    "Spanners": Spanners,
    "Layered": Layered,
    "Sample": Sample,
    "Tally": Tally,
    "Pooled": Pooled,
    "Coverage": Coverage,
    "Explorers": Explorers,
    "PooledCounts": PooledCounts,
    "WindowTree": WindowTree,
    "Refit": HmmLearner,
    "Counts": Counts,
    "Trees": Trees,
    "Critic": Critic,
    "Networks": Networks,
    "Imagination": Imagination,
    "Imitation": Imitation,
    "Trainee": Trainee,
    "Adam": Adam,
    "Reactive": Reactive,
    "Baselines": Baselines,
}
MIN_INTERVAL = 1.0  # The fewest seconds between two checkpoints.
TIME_SHARE = 0.04  # At most this share of the run's time goes on writing them.

log = logging.getLogger("basecamp_dist")


class Checkpoints:
    """The clock decides when a checkpoint is taken, and that has no effect on the run's result."""

    def __init__(self, files: RunFiles, problem: Problem) -> None:
        self._files, self._problem = files, problem
        self._sizes = sizes_of(asdict(problem.simulator.shape))
        self._due = time.monotonic() + MIN_INTERVAL
        self.kept = KeptFiles(files.folder, problem.simulator.shape)
        self.warnings: list[str] = []  # About files that could not be read back.
        self._published: Candidate | None = None
        self._has_result = files.folder.exists(RESULT)

    def load(self) -> State | None:
        """Return the state of the last checkpoint, or else the one in which the run last finished, if there is one."""
        data, name = self._files.folder.load_checkpoint(), f"the checkpoint of {self._files.folder.location}"
        state: State | None = self._final() if data is None else CHECKPOINT.load(data, CLASSES, name, self._sizes)
        self.warnings += self.kept.load(state.chunks if state else None)
        for warning in self.warnings:
            log.warning("%s", warning)
        return state

    def _final(self) -> State | None:
        if not (result := self._files.result()) or not self._files.folder.exists(STATE):
            return None
        try:
            check_file(where := self._files.folder.locate(STATE), CHECKPOINT.cap)
            state: State = CHECKPOINT.load(self._files.folder.read(STATE), CLASSES, where, self._sizes)
        except InputError as error:
            self.warnings.append(f"{error}. So the run went on from its policy alone.")
            return None
        return state if state.extensions == result.extensions else None  # A kill may have left an older one.

    def save_final(self, state: State) -> None:
        """Keep all that the run has learned, in case it is given more budget."""
        if data := self._packed(state):
            self._files.folder.write(STATE, data)
        elif self._files.folder.exists(STATE):
            delete_file(self._files.folder.locate(STATE))

    def _packed(self, state: State) -> bytes | None:
        state.chunks = self.kept.save()
        try:
            return CHECKPOINT.dump(state, CLASSES, self._sizes)
        except InputError as error:
            if not isinstance(error.__cause__, TooLarge):
                raise
            log.warning("%s. The run goes on without it", error)
        return None

    def save_if_due(self, state: State, usage: Usage) -> None:
        if (began := time.monotonic()) < self._due:
            return
        if data := self._packed(state):
            self._files.folder.save_checkpoint(data)
        self.publish_unless_finished(state, state.selection.best.candidate if state.selection.best else None, usage)
        self._due = time.monotonic() + max(MIN_INTERVAL, (time.monotonic() - began) / TIME_SHARE)

    def publish_unless_finished(self, state: State, best: Candidate | None, usage: Usage) -> None:
        """A run that was given more budget keeps the files of its earlier result, until it has a new one."""
        if not self._has_result:
            self.publish(state, best, usage)

    def publish(self, state: State, best: Candidate | None, usage: Usage) -> None:
        """Write the files that users read, so that an unfinished run has a report and a policy too."""
        if best and best is not self._published:
            shape = self._problem.simulator.shape
            self._files.save_policy(policy.Policy(best.kind.name, best.controller, shape, self._problem.vocabulary))
            self._published = best
        random = state.selection.random
        totals: dict[str, Any] = {"steps": state.spent.steps, "seconds": state.seconds}
        totals |= {"random_value": random and random.value, "random_stderr": random and random.stderr}
        self._files.write(
            METRICS, totals | {"phases": state.phases, "usage": asdict(usage), "iterations": state.history}
        )
