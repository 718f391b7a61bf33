"""Compiles the later learners' kernels on a spare core, while the first run after installing does its opening.

A process of its own gives each of them one small turn on a stand-in for the user's simulator. A kernel's types do not
depend on the problem, so the run then finds those kernels in the cache. If the rehearsal fails or is late, the run
compiles them itself.
"""

from __future__ import annotations

import math
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.learners.network.imagination import Imagination
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.loop.settings import DEAR_STEP_SECONDS, Settings
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Problem
from basecamp_dist.run.cluster import usable_cores
from workers.policies.network import needs_compiling
from workers.pools.inline_pool import InlinePool
from workers.simulators.gym.simulator import GymSimulator
from workers.work import Segment

LEARNERS = Networks, Imagination, Trees, HmmLearner  # In the order in which a run needs their kernels.
STEPS = 4000  # For each learner's turn.


@contextmanager
def rehearsal(problem: Problem, settings: Settings) -> Iterator[None]:
    """Rehearse the learners that suit this problem for as long as the block lasts, if that would save time."""
    shape = problem.simulator.shape
    names = [each.name for each in LEARNERS if each.suits(shape, settings)]
    with ExitStack() as stack:
        is_first = isinstance(problem.simulator, GymSimulator) and Networks.name in names and needs_compiling()
        if is_first and usable_cores() > 1:
            with suppress(OSError):
                quiet, home = subprocess.DEVNULL, Path(__file__).parents[2]  # A user's file could shadow a module.
                command = [sys.executable, "-m", __name__, *names]
                process = subprocess.Popen(command, cwd=home, stdin=quiet, stdout=quiet, stderr=quiet)
                stack.callback(process.wait)
                stack.callback(process.kill)
        yield


def rehearse(names: list[str]) -> None:
    simulator = load_problem("basecamp_dist.problems.environments.stand_in:StandIn").simulator
    with closing(InlinePool(simulator)) as pool:
        for each in (each for each in LEARNERS if each.name in names):
            learner, cover = each.start(simulator.shape, Settings()), Cover()
            sampler = Sampler(simulator.shape, pool, 0, Spent(), STEPS, run_steps=STEPS, divisible=True)
            if each is Imagination:
                sampler.kept, sampler.step_seconds = [], DEAR_STEP_SECONDS
            cover.renew(learner.name, learner.explorers(sampler))
            list(learner.update(sampler, cover, Turn(learner, 1, 1, None)))
            for candidate in learner.candidates():
                simulator.returns(Segment(candidate.controller, 0, 0, 1, 2), math.inf)


if __name__ == "__main__":
    rehearse(sys.argv[1:])
