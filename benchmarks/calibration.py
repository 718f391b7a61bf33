"""How often a run's 95% interval holds the true value of the policy that it saved. Exits with status 1 below 90%.

    python -m benchmarks.calibration [--runs 100] [--only NAME ...] [--scale 1]

The runs are short, and are made in this process. No true value comes from the project's own evaluation.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import basecamp_dist as bc
from basecamp_dist.problems.builtin import lock, tiger
from benchmarks.generated import observable
from benchmarks.habits import PrivateDice, Quarry, Truth, WeatherLog

REQUIRED = 0.9  # a true 95% interval falls below this in about one set of 100 runs in 90
ROUNDING = 1e-6  # rewards may be summed in single precision, and a certain return has an interval of no width


class Case(NamedTuple):
    problem: Any
    truth: Callable[[bc.Policy], Truth]
    steps: int
    horizon: int | None = None


class Trial(NamedTuple):
    reported: bc.Evaluation
    truth: Truth

    @property
    def holds(self) -> bool:
        """A sampled truth's own error widens the interval, as two independent errors add."""
        reported, (value, stderr) = self
        margin = reported.ci_high - reported.value if value > reported.value else reported.value - reported.ci_low
        return abs(value - reported.value) <= math.hypot(margin, 1.96 * stderr) + ROUNDING * max(1, abs(value))


def tabular_truth(model: bc.TabularModel, policy: bc.Policy) -> Truth:
    """A sum over every sequence of observations: exact, or a mean over seeds if the policy draws its actions."""
    values = [_summed(model, policy, seed) for seed in range(8)]
    if len(set(values)) == 1:
        return Truth(values[0])
    values += [_summed(model, policy, seed) for seed in range(8, 1000)]
    return Truth(fmean(values), float(np.std(values, ddof=1)) / math.sqrt(len(values)))


def _summed(model: bc.TabularModel, policy: bc.Policy, seed: int) -> float:
    moves = model.moves.toarray().reshape(-1, model.actions, model.states, model.states)
    sensor = model.sensor.toarray().reshape(-1, model.actions, model.states, model.observations)

    def onward(mass: NDArray[np.float64], seen: tuple[int, ...]) -> float:
        """mass: [states], the chance of being in each after having seen just this."""
        agent, layer = policy.agent(seed=seed), len(seen) % model.layers
        action = [agent.reset(), *map(agent.step, seen)][-1]
        value = float(mass @ model.mean_reward[layer, action])
        if len(seen) + 1 < policy.horizon:
            joint = mass @ moves[layer, action] * sensor[layer, action].T
            value += model.discount * sum(onward(row, (*seen, o)) for o, row in enumerate(joint) if row.any())
        return value

    return onward(model.start, ())


def _tabular(model: bc.TabularModel, horizon: int) -> Case:
    return Case(model, partial(tabular_truth, model), 50_000, horizon)


CASES = {
    "private_dice": Case(PrivateDice, PrivateDice.truth, 30_000),
    "weather_log": Case(WeatherLog, WeatherLog.truth, 30_000),
    "quarry": Case(Quarry, Quarry.truth, 30_000),
    "tiger": _tabular(tiger(), 6),  # a rare, large loss skews its returns
    "lock": _tabular(lock(5), 5),  # a good policy's return is certain, or nearly so
    "observable": _tabular(observable(3).model, 4),
}


def trial(case: Case, seed: int, scale: float = 1) -> Trial:
    with tempfile.TemporaryDirectory() as folder:
        steps = round(case.steps * scale)
        result = bc.learn(case.problem, horizon=case.horizon, max_steps=steps, seed=seed, workers=0, out=folder)
        return Trial(result, case.truth(bc.load_policy(folder)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=100, help="on each problem")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies each run's steps")
    options, met = parser.parse_args(), True
    print(f"{'problem':14}{'held':>9}{'mean truth':>12}{'mean error':>12}{'median width':>14}{'seconds':>9}")
    for name in options.only:
        began = time.perf_counter()
        trials = [trial(CASES[name], seed, options.scale) for seed in range(options.runs)]
        missed = [seed for seed, each in enumerate(trials) if not each.holds]
        truth = fmean(each.truth.value for each in trials)
        error = fmean(each.reported.value for each in trials) - truth
        width = median(each.reported.ci_high - each.reported.ci_low for each in trials)
        held, seconds = options.runs - len(missed), time.perf_counter() - began
        enough = held / options.runs >= REQUIRED
        verdict = "met" if enough else f"MISSED, first with seeds {missed[:5]}"
        figures = f"{truth:12.4g}{error:+12.3g}{width:14.3g}{seconds:9.0f}"
        print(f"{name:14}{f'{held}/{options.runs}':>9}{figures}  {verdict}", flush=True)
        met &= enough
    raise SystemExit(not met)


if __name__ == "__main__":
    main()
