"""How often a run's 95% interval holds the true value of the policy that it saved, or its true gain over a rule.

    python -m benchmarks.calibration [--runs 100] [--only NAME ...] [--scale 1]

A run passes if its interval holds the truth, or if it gives the warning or the refusal that fits its problem. A
problem is met if 92% of its runs pass. A well-behaved one must also get no warning about rare outcomes, and intervals
that are at most a tenth wider than Student's at the median. The status is 1 unless all are met.

The runs are short, and are made in this process. No true value comes from the project's own evaluation.
"""

from __future__ import annotations

import argparse
import io
import logging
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
from basecamp_dist.loop.interval import student_margin
from basecamp_dist.problems.models.builtin import lock, tiger
from basecamp_dist.run.step_cost import QUICK
from benchmarks.generated import observable
from benchmarks.habits import (
    Fires,
    Outages,
    PrivateDice,
    Quarry,
    Repairs,
    Replay,
    Signals,
    SlowOutages,
    Truth,
    WeatherLog,
    normalised_signals,
)
from benchmarks.plants import Heater
from benchmarks.simulators import play_back
from examples.pumps import Pumps

REQUIRED = 0.92
WIDEST = 1.1  # times Student's interval, on a well-behaved problem
RARE = "Rare outcomes dominate"
ROUNDING = 1e-6  # rewards may be summed in single precision, and a certain return has an interval of no width


class Case(NamedTuple):
    problem: Any
    truth: Callable[[bc.Policy], Truth]
    steps: int
    horizon: int | None = None
    time_limit: float | None = None
    fitting: str | None = None  # Words of the warning or the refusal that fits it.
    well_behaved: bool = False
    evaluated_with: dict[str, Any] | None = None  # If given, `evaluate` with these keywords is judged, not the run.
    dear: bool = False  # The run keeps its episodes, as a user's would on this budget. That takes far longer.
    rule: Callable[[Any], Any] | None = None  # If given, the gain over it is judged, and `truth` is that of the gain.


class Trial(NamedTuple):
    reported: bc.Evaluation
    truth: Truth
    warnings: str = ""

    @property
    def widening(self) -> float:
        """The interval's width, in units of Student's."""
        usual = 2 * student_margin(self.reported.stderr, self.reported.episodes - 1)
        return (self.reported.ci_high - self.reported.ci_low + ROUNDING) / (usual + ROUNDING)

    @property
    def holds(self) -> bool:
        """A sampled truth's own error widens the interval, as two independent errors add."""
        reported, (value, stderr), _ = self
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


def played_truth(make: Callable[[], Any], policy: bc.Policy) -> Truth:
    """The mean of many more episodes than a small budget leaves for the run's own evaluation."""
    returns = play_back(policy, make(), 400, seed=1)
    return Truth(float(returns.mean()), float(returns.std(ddof=1)) / math.sqrt(len(returns)))


def gain_truth(make: Callable[[], Any], rule: Callable[[Any], Any], episodes: int, policy: bc.Policy) -> Truth:
    """The mean difference of returns, with both played as a user would on the same seeds."""
    env, agent = make(), policy.agent(seed=0)

    def total(first: Callable[[Any], Any], later: Callable[[Any], Any], seed: int) -> float:
        action, earned = first(env.reset(seed=seed)[0]), 0.0
        for _ in range(policy.horizon):
            seen, reward, terminated, truncated, _ = env.step(action)
            earned += reward
            if terminated or truncated:
                break
            action = later(seen)
        return earned

    gains = np.array([total(agent.reset, agent.step, seed) - total(rule, rule, seed) for seed in range(episodes)])
    return Truth(float(gains.mean()), float(gains.std(ddof=1)) / math.sqrt(episodes))


def ignore_the_signal(seen: int) -> int:
    return 0


def thermostat(seen: dict[str, Any]) -> int:
    return 2 * int(seen["room"][0] < seen["target"][0])


def reseal_below(seen: dict[str, Any]) -> int:
    return int(seen["pressure"].argmin()) + 1 if seen["pressure"].min() < 383_000 else 0


def _paired(make: Callable[[], Any], rule: Callable[[Any], Any], steps: int, true_episodes: int) -> Case:
    return Case(make, partial(gain_truth, make, rule, true_episodes), steps, rule=rule)


def _tabular(model: bc.TabularModel, horizon: int) -> Case:
    return Case(model, partial(tabular_truth, model), 50_000, horizon, well_behaved=True)


CASES = {
    "private_dice": Case(PrivateDice, PrivateDice.truth, 30_000),
    "weather_log": Case(WeatherLog, WeatherLog.truth, 30_000),
    "quarry": Case(Quarry, Quarry.truth, 30_000),
    "signals": Case(Signals, Signals.truth, 30_000, well_behaved=True),
    "replay": Case(Replay, Replay.truth, 30_000),
    "repairs": Case(Repairs, Repairs.truth, 40_000, fitting=RARE),
    "fires": Case(Fires, Fires.truth, 40_000, fitting=RARE),
    "few_episodes": Case(Outages, Outages.truth, 2000),
    "time_limit": Case(SlowOutages, SlowOutages.truth, 10**6, time_limit=1.5),
    "normalised": Case(normalised_signals, Signals.truth, 30_000, fitting="running statistics"),
    "longer": Case(
        Signals, lambda _: Truth(3.75), 2000, 3, fitting="the first 3 steps", evaluated_with={"episodes": 100}
    ),
    "dear_repairs": Case(Repairs, Repairs.truth, 30_000, fitting=RARE, dear=True),
    "dear_heater": Case(Heater, partial(played_truth, Heater), 5000, dear=True),
    "gain_signals": _paired(Signals, ignore_the_signal, 5000, 3000),
    "gain_heater": _paired(Heater, thermostat, 8000, 300),
    "gain_pumps": _paired(Pumps, reseal_below, 8000, 300),
    "tiger": _tabular(tiger(), 6),  # a rare, large loss skews its returns
    "lock": _tabular(lock(5), 5),  # a good policy's return is certain, or nearly so
    "observable": _tabular(observable(3).model, 4),
}


def trial(case: Case, seed: int, scale: float = 1) -> Trial:
    """A refusal counts as an interval that holds nothing, with the refusal for its warning."""
    limits: dict[str, Any] = {"max_steps": round(case.steps * scale), "time_limit": case.time_limit}
    limits["step_seconds"] = None if case.dear else QUICK
    limits["rule"] = case.rule
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = bc.learn(case.problem, horizon=case.horizon, seed=seed, workers=0, out=folder, **limits)
        except bc.InputError as refusal:
            return Trial(bc.Evaluation(math.nan, math.nan, math.nan, math.nan, 2), Truth(math.nan), str(refusal))
        if case.rule:
            gain: Any = result.gain, result.gain_stderr, result.gain_ci_low, result.gain_ci_high, result.episodes
            return Trial(bc.Evaluation(*gain), case.truth(result.policy))
        if case.evaluated_with is None:
            return Trial(result, case.truth(result.policy), " ".join(result.warnings))
        log, handler = logging.getLogger("basecamp_dist"), logging.StreamHandler(logged := io.StringIO())
        log.addHandler(handler)
        try:
            reported = bc.evaluate(result.policy, case.problem, seed=seed, **case.evaluated_with)
        finally:
            log.removeHandler(handler)
        return Trial(reported, case.truth(result.policy), logged.getvalue())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=100, help="on each problem")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies each run's steps")
    options, met = parser.parse_args(), True
    print("problem          passed  held  warned  episodes    width  / Student  seconds")
    for name in options.only:
        case, began = CASES[name], time.perf_counter()
        trials = [trial(case, seed, options.scale) for seed in range(options.runs)]
        warned = [(case.fitting or RARE) in each.warnings for each in trials]
        missed = [seed for seed, each in enumerate(trials) if not (each.holds or (case.fitting and warned[seed]))]
        passed, widening = options.runs - len(missed), median(each.widening for each in trials)
        verdict = "met" if passed / options.runs >= REQUIRED else f"MISSED, first with seeds {missed[:5]}"
        if case.well_behaved and (any(warned) or widening > WIDEST):
            verdict = "MISSED: a needless warning, or a needlessly wide interval"
        width = median(each.reported.ci_high - each.reported.ci_low for each in trials)
        counts = f"{f'{passed}/{options.runs}':>9}{sum(each.holds for each in trials):6}{sum(warned):8}"
        figures = f"{median(each.reported.episodes for each in trials):10.0f}{width:9.3g}{widening:11.3g}"
        print(f"{name:14}{counts}{figures}{time.perf_counter() - began:9.0f}  {verdict}", flush=True)
        met &= verdict == "met"
    raise SystemExit(not met)


if __name__ == "__main__":
    main()
