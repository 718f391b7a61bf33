"""Steps per second of the refit's kernels on one core, with a model that the refit has fitted.

python -m benchmarks.refit_speed MODEL [--horizon 100] [--rounds 4] [--repeats 5] [--seconds 1]
"""

from __future__ import annotations

import argparse
import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.loop.driver import State, drive
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.scheduler import Scheduler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.problems.load import load_problem
from benchmarks.timing import interleaved_rates, spread, use_one_core
from workers.pools.inline_pool import InlinePool
from workers.reducers.em.counts import Estimator
from workers.reducers.em.episodes import Reading
from workers.work import Segment, Simulator


def fitted(simulator: Simulator, rounds: int) -> HmmLearner:
    """The refit after some rounds on its own."""
    refit = HmmLearner()
    state = State([refit], Scheduler(rounds, refit.name), Selection(None, 0.05))
    with closing(InlinePool(simulator)) as pool:
        drive(state, Sampler(simulator.shape, pool, 0, state.spent), lambda share: None)
    return refit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--horizon", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=4, help="of the refit, before the timing")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each repeat")
    options = parser.parse_args()
    use_one_core()

    simulator = load_problem(options.model, horizon=options.horizon).simulator
    refit, shape = fitted(simulator, options.rounds), simulator.shape
    if refit.counts is None:
        raise SystemExit("uniform play finds no reward in this problem, so no model was fitted")
    assert refit.latest
    segment = Segment(refit.latest, 0, 0, math.ceil(2e5 / shape.horizon), shape.horizon)
    blocks = [replace(b, codes=b.codes.copy(), rewards=b.rewards.copy()) for b in simulator.record(segment, math.inf)]
    data = Reading.of(shape, shape.horizon, refit.levels).episodes(blocks)
    estimator, every = Estimator(refit.counts), np.arange(segment.episodes)

    def expect() -> int:
        estimator.expected(data, every)
        return len(data.symbols)

    def score() -> int:
        estimator.likelihoods(data, every)
        return len(data.symbols)

    def roll() -> int:
        return sum(block.steps for block in simulator.record(segment, math.inf))

    runs = {"belief rollouts": roll, "E-step": expect, "held-out likelihood": score}
    print(f"{refit.counts.states} hidden states; millions of steps a second, median (range)")
    for name, rates in interleaved_rates(runs, options.repeats, options.seconds).items():
        print(f"{name:20} {spread([rate / 1e6 for rate in rates], '.2f')}")


if __name__ == "__main__":
    main()
