"""Which stage of the refit loses value on a model, found by giving it the true model for one stage at a time.

python -m benchmarks.stages MODEL... [--episodes 10000]

The fits start from the true model, so they show what the episodes can support, whatever a search would find.
"""

from __future__ import annotations

import argparse
import math
from dataclasses import replace

import numpy as np

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.planning.model import Model
from basecamp_dist.planning.point_based import plan
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Problem
from workers.playing import Controller
from workers.policies.uniform import UniformController
from workers.reducers.em.counts import Counts, Estimator
from workers.reducers.em.episodes import Reading
from workers.work import Segment


def true_counts(problem: Problem, bins: int) -> Counts:
    model, visits = problem.model, 1e4
    assert model is not None
    moves, sights = (table.toarray().reshape(model.actions, model.states, -1) for table in (model.moves, model.sensor))
    unpaid = np.zeros((model.actions, model.observations, bins, model.states))
    tables = (
        np.float32(visits) * each.astype(np.float32) for each in (model.start, moves, sights.swapaxes(1, 2), unpaid)
    )
    start, moves, sights, payoffs = map(np.ascontiguousarray, tables)
    return Counts(start, moves, sights, payoffs, visits * model.mean_reward[0], sights[:, :0])


def report(name: str, episodes: int) -> None:
    problem = load_problem(name, horizon=100)
    simulator, shape = problem.simulator, problem.simulator.shape
    assert problem.model is not None
    levels = np.unique(problem.model.rewards)[: budget.BINS]
    truth, reading = true_counts(problem, len(levels)), Reading.of(shape, budget.stop(shape), levels)

    def planned(stage: str, counts: Counts) -> Controller:
        policy = plan(Model.of(counts, shape), 0).controller
        values = simulator.returns(Segment(policy, 1, 0, 5000, shape.horizon), math.inf).values
        print(f"{name}: {stage}: {values.mean():.4g} ± {values.std() / len(values) ** 0.5:.2g}", flush=True)
        return policy

    def fitted(*players: Controller) -> Counts:
        segments = (Segment(each, 2, 0, episodes // len(players), reading.stop, burst_rate=0.1) for each in players)
        blocks = (block for segment in segments for block in simulator.record(segment, math.inf))
        data = reading.episodes([replace(b, codes=b.codes.copy(), rewards=b.rewards.copy()) for b in blocks])
        return Estimator(truth).expected(data, np.arange(len(data.offsets) - 1))

    best = planned("the planner, on the true model", truth)
    planned("one EM step from it, on that policy's episodes and uniform ones", fitted(best, UniformController()))
    planned("the same on uniform ones alone", fitted(UniformController()))
    print(f"{name}: it has {truth.states} states, and the refit may have {budget.most_states(shape, len(levels))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="+", metavar="MODEL")
    parser.add_argument("--episodes", type=int, default=10_000)
    options = parser.parse_args()
    for model in options.models:
        report(model, options.episodes)


if __name__ == "__main__":
    main()
