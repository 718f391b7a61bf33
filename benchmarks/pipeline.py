"""The whole path on Ray (simulate, write shards, reduce, counts at the driver) beside the bare kernel.

    python -m benchmarks.pipeline MODEL

Episodes follow a learned window policy, and are counted over that policy's windows. All times are wall times.
"""

from __future__ import annotations

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import basecamp_dist as bc
from basecamp_dist.learners.windows.window_tree import START
from basecamp_dist.loop.sampler import Behaviour, Sampler, Spent
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run.cluster import open_pool
from benchmarks.timing import spread
from workers.policies.window import WindowController
from workers.reducers.counting import StepCounter
from workers.work import Segment, Simulator

HORIZON = 100


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def bare_rate(simulator: Simulator, controller: WindowController, episodes: int) -> float:
    blocks = simulator.record(Segment(controller, 0, 0, episodes, HORIZON), math.inf)
    return episodes * HORIZON / seconds(lambda: sum(block.steps for block in blocks))


def path_rate(sampler: Sampler, controller: WindowController, episodes: int) -> float:
    items = sampler.items([Behaviour(controller)], episodes, "benchmark", sampler.spent.steps)
    counter = StepCounter(sampler.shape, (controller.successor,), START)
    return episodes * HORIZON / seconds(lambda: sampler.reduce(items, counter).result())


def paired_rate(simulator: Simulator, controller: WindowController, episodes: int) -> float:
    """Two bare kernels at once, which is all that this machine's second core can give."""
    with ThreadPoolExecutor(2) as threads:
        return sum(threads.map(lambda _: bare_rate(simulator, controller, episodes), range(2)))


def one_round(simulator: Simulator, controller: WindowController, workers: int, episodes: int) -> list[float]:
    """Steps a second: of one bare kernel, of two at once, and of the path, which is timed in their midst."""
    with open_pool(simulator, workers, None, None) as pool:
        sampler = Sampler(simulator.shape, pool, 0, Spent())
        path_rate(sampler, controller, episodes // 2)  # so that every process has its kernels

        def kernels() -> list[float]:
            return [rate(simulator, controller, episodes // 4) for rate in (bare_rate, paired_rate)]

        before, path = kernels(), path_rate(sampler, controller, episodes)
        return [*np.mean([before, kernels()], axis=0), path]


def measure(simulator: Simulator, controller: WindowController, episodes: int, repeats: int) -> None:
    """One worker and two take turns, so that a drift in the machine's speed hits both."""
    rounds = [[one_round(simulator, controller, workers, episodes) for workers in (1, 2)] for _ in range(repeats)]
    bare, paired, path = np.transpose(rounds) / 1e6  # each [workers, repeats]
    for i, workers in enumerate((1, 2)):
        print(f"{workers} workers: {spread(path[i], '.0f')} M steps/s; one bare kernel {spread(bare[i], '.0f')}")
        print(f"  share of workers x kernel: {spread(path[i] / bare[i] / workers, '.0%')}")
    print(f"two workers against one: {spread(path[1] / path[0], '.2f')}")
    print(f"two bare kernels against one: {spread((paired / bare).ravel(), '.2f')}")


def tenfold(simulator: Simulator, controller: WindowController, episodes: int) -> None:
    with open_pool(simulator, 2, None, None) as pool:
        sampler = Sampler(simulator.shape, pool, 0, Spent())
        rate = np.median([path_rate(sampler, controller, episodes) for _ in range(3)])
        before, large_rate, after = pool.usage(), path_rate(sampler, controller, 10 * episodes), pool.usage()
    print(
        f"ten times the episodes: time x{10 * rate / large_rate:.1f}, "
        f"scratch x{after.peak_scratch_bytes / before.peak_scratch_bytes:.2f}, "
        f"worker memory x{after.peak_worker_bytes / before.peak_worker_bytes:.2f}"
    )


def start_up(repeats: int) -> None:
    for words in ("--help", "learn tiger --horizon 10 --workers 0"):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "basecamp_dist", *words.split()]

            def run(command: list[str] = command, folder: str = folder) -> None:
                subprocess.run(command, cwd=folder, capture_output=True, check=True)

            run()
            print(f"basecamp {words}: {spread([seconds(run) for _ in range(repeats)], '.2f')} s, warm")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--episodes", type=int, default=9_600_000, help="in each repeat")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        learned = bc.learn(options.model, horizon=HORIZON, refit=False, max_steps=10**8, workers=0, out=folder).policy
    assert isinstance(learned.controller, WindowController)
    print(f"a policy of {len(learned.controller.successor):,} windows")
    simulator = load_problem(options.model, horizon=HORIZON).simulator
    measure(simulator, learned.controller, options.episodes, options.repeats)
    tenfold(simulator, learned.controller, options.episodes)
    start_up(options.repeats)


if __name__ == "__main__":
    main()
