"""Whole runs on more and more real workers, the worth of --width, and the driver's share of a run.

    python -m benchmarks.scaling workers PROBLEM... [--workers 2 24] [--step-seconds 0.001] [--time-limit 180]
    python -m benchmarks.scaling width PROBLEM... [--widths 1 4] [--seeds 0 1 2]
    python -m benchmarks.scaling driver PROBLEM... [--time-limit 180]

For `workers`, give a simulator of benchmarks.slow. These wait, so the workers need not have a core each.
"""

from __future__ import annotations

import argparse
import itertools
import json
import multiprocessing
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from statistics import fmean
from typing import Any
from unittest.mock import patch

from basecamp_dist import api
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run.cluster import usable_cores
from benchmarks.watching import lasting, seconds_to, watch
from workers.pools.fleet import Attempt, Fleet
from workers.pools.inline_pool import InlinePool

EPISODES = 500  # For each measurement of a policy.
LEVEL = 0.98  # The share of the first run's gain over random play that counts as the same value.
ROUNDS = 48  # Networks of each width are compared after about this many.
BARE_SECONDS = 3


def _bare_loop(problem: str, step_seconds: float, ready: Any, counts: Any) -> None:
    env = resolve_name(problem)(step_seconds)
    env.reset(seed=0)
    action, steps = env.action_space.sample(), 0
    ready.wait()
    until = time.time() + BARE_SECONDS
    while time.time() < until:
        steps += 1
        if any(env.step(action)[2:4]):
            env.reset()
    counts.put(steps)


def bare_rate(problem: str, processes: int, step_seconds: float) -> float:
    """The steps a second of processes that only step the simulator, which is the most that this machine can give.

    They are not forked. Forked ones share their memory, and so find the processor's caches warm when they wake.
    """
    context = multiprocessing.get_context("spawn")
    ready, counts = context.Barrier(processes), context.SimpleQueue()
    for _ in range(processes):
        context.Process(target=_bare_loop, args=(problem, step_seconds, ready, counts)).start()
    return float(sum(counts.get() for _ in range(processes))) / BARE_SECONDS


def by_workers(problem: str, counts: list[int], step_seconds: float, seconds: float) -> None:
    """Compare each run with the first. Times count from when all of a run's workers have started."""
    evaluate = partial(api.evaluate, problem=problem, episodes=EPISODES, seed=1, env_kwargs={"seconds": 0})
    command = ["learn", problem, "--env-arg", f"seconds={step_seconds}", "--time-limit", seconds]
    runs, starts = [], []
    with tempfile.NamedTemporaryFile() as note:
        for count in counts:
            words = ["benchmarks.started", note.name, *command, "--workers", count]
            runs.append(watch(words, lambda policy: evaluate(policy).value))
            starts.append(float(Path(note.name).read_text()))
    low, high = runs[0].result["random_value"], max(value for _, value in lasting(runs[0].curve))
    for count, started, (curve, result) in zip(counts, starts, runs, strict=True):
        steps, later = result["steps"], seconds_to(curve, low + LEVEL * (high - low)) - started
        rate, bare = steps / (result["seconds"] - started), bare_rate(problem, count, step_seconds)
        print(
            f"{problem}, {count} workers: started after {started:.0f} s, and reached the level {later:.0f} s later; "
            f"value {curve[-1][1]:.4g} after {steps:,} steps (x{steps / runs[0].result['steps']:.1f}), which is "
            f"{rate:,.0f} a second once started, where bare processes play {bare:,.0f}",
            flush=True,
        )


def network_value(problem: str, width: int, seed: int) -> tuple[float, int]:
    """Train the network alone for `ROUNDS` or a few more. Return the value of its greedy form, and the rounds."""
    simulator, learner = load_problem(problem).simulator, Networks(episodes=1)  # Each turn has its fewest rounds.
    with closing(InlinePool(simulator)) as pool:
        sampler = Sampler(simulator.shape, pool, seed, Spent(), width=width, divisible=True)
        while learner.rounds < ROUNDS:
            list(learner.update(sampler, Cover(), Turn(learner, 1, 1, None)))
        fresh = Sampler(simulator.shape, pool, -1, Spent(), divisible=True)
        return float(fresh.score([learner.candidates()[0].controller], EPISODES).mean[0]), learner.rounds


def by_width(problem: str, widths: list[int], seeds: list[int]) -> None:
    for width in widths:
        values, rounds = zip(*(network_value(problem, width, seed) for seed in seeds), strict=True)
        each = ", ".join(f"{value:.4g}" for value in values)
        print(f"{problem}, width {width}, {max(rounds)} rounds: {fmean(values):.4g} ({each})", flush=True)


def driver_share(problem: str, seconds: float) -> None:
    """Its threads' processor time, Ray's client included, against that and the workers' busy time."""
    import ray  # noqa: F401 (imports are no part of a run)

    calls, begin = itertools.count(), Fleet.begin

    def counted(fleet: Fleet, attempt: Attempt) -> None:
        next(calls)
        begin(fleet, attempt)

    with tempfile.TemporaryDirectory() as folder, patch.object(Fleet, "begin", counted):
        began = time.process_time()
        result = api.learn(problem, time_limit=seconds, workers=usable_cores(), out=folder)
        own, usage = time.process_time() - began, json.loads(Path(folder, "metrics.json").read_text())["usage"]
    whole = own + usage["simulate_seconds"] + usage["reduce_seconds"]
    print(
        f"{problem}: the driver took {own:.1f} of {whole:.1f} s, {own / whole:.1%}, or "
        f"{1000 * own / next(calls):.1f} ms for each remote call; a {result.policy_kind} policy won, "
        f"with {result.value:.4g}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["workers", "width", "driver"])
    parser.add_argument("problems", nargs="+", metavar="PROBLEM")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 24])
    parser.add_argument("--step-seconds", type=float, default=0.001)
    parser.add_argument("--widths", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--time-limit", type=float, default=180)
    options = parser.parse_args()
    for problem in options.problems:
        if options.measure == "workers":
            by_workers(problem, options.workers, options.step_seconds, options.time_limit)
        elif options.measure == "width":
            by_width(problem, options.widths, options.seeds)
        else:
            driver_share(problem, options.time_limit)


if __name__ == "__main__":
    main()
