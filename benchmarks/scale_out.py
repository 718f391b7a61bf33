"""The costs of one work item on this machine, and a projection from them to larger clusters.

python -m benchmarks.scale_out [PROBLEM] [--repeats 3]

The projection's model is checked on real workers, which wait for as long as an item takes in place of computing it.
"""

from __future__ import annotations

import argparse
import math
import pickle
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import basecamp_dist as bc
from basecamp_dist.loop.sampler import LARGE_ITEM
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run.cluster import open_pool
from benchmarks.simulated_cluster import SimulatedCluster
from storage.shards import Block
from workers.policies.window import WindowController
from workers.pools import item_work
from workers.pools.cluster_pool import ClusterPool
from workers.pools.merge_tree import FAN_IN
from workers.pools.slicing import CALLS_PER_WORKER, MANY_WORKERS
from workers.reducers.counting import StepCounter
from workers.shape import Shape
from workers.work import Returns, Segment, Simulator, WorkItem

HORIZON = 100
ITEM_EPISODES = int(LARGE_ITEM / HORIZON)
ITEM_STEPS = ITEM_EPISODES * HORIZON
SIZES, NODE_CORES, REAL = (16, 256, 1024, 4096), 16, (2, 8, 24)
LINK_BYTES = 1.25e9  # a second: an assumed 10 Gbit/s at each node
INLINE_BYTES = 100 * 1024  # Ray passes a smaller result through its owner, the driver


@dataclass(frozen=True)
class Workload:
    """Sampling under a learned window policy, and counting every step."""

    simulator: Simulator
    policy: WindowController

    @property
    def counter(self) -> StepCounter:
        return StepCounter(self.simulator.shape, (self.policy.successor,), int(self.policy.starts[0]))

    def items(self, count: int, episodes: int = ITEM_EPISODES) -> list[WorkItem]:
        segments = (Segment(self.policy, 1, i * episodes, episodes, HORIZON, burst_rate=0.1) for i in range(count))
        return [WorkItem(f"item-{i}", (segment,)) for i, segment in enumerate(segments)]


@dataclass(frozen=True)
class Costs:
    """CPU seconds for one full item, or for one merge of FAN_IN parts."""

    kernel: float
    simulate: float  # the kernel, and writing the shard
    reduce: float
    merge: float
    part_bytes: int

    @property
    def item(self) -> float:
        return self.simulate + self.reduce + self.merge / (FAN_IN - 1)


class Tokens:
    """A reducer that costs nothing."""

    def reduce(self, blocks: Any) -> int:
        return 1

    def merge(self, parts: Any) -> int:
        return sum(parts)


def timed(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return time.process_time() - began


@dataclass(frozen=True)
class Waiting:
    """A simulator that plays one episode of a segment, and waits in place of the others."""

    simulator: Simulator
    seconds: float  # for a full item
    failures: int = 0

    @property
    def shape(self) -> Shape:
        return self.simulator.shape

    def record(self, segment: Segment, deadline: float) -> Iterator[Block]:
        time.sleep(self.seconds * segment.episodes / ITEM_EPISODES)
        return self.simulator.record(replace(segment, episodes=1), deadline)

    def returns(self, segment: Segment, deadline: float) -> Returns:
        return self.simulator.returns(segment, deadline)

    def close(self) -> None:
        pass


def learn(problem: str, steps: int, folder: Path) -> Workload:
    options: dict[str, Any] = {"horizon": HORIZON, "method": "pooled", "refit": False, "workers": 0}
    policy = bc.learn(problem, out=folder / "run", max_steps=steps, **options).policy.controller
    assert isinstance(policy, WindowController)
    return Workload(load_problem(problem, horizon=HORIZON).simulator, policy)


def item_costs(work: Workload, repeats: int, folder: Path) -> Costs:
    def median(run: Callable[[], object]) -> float:
        return statistics.median(timed(run) for _ in range(repeats))

    (item,), counter = work.items(1), work.counter
    simulate = partial(item_work.simulate, work.simulator, item, folder / "shard", math.inf)
    reduce = partial(item_work.reduce_shard, simulate(), counter, None)
    part = reduce()
    return Costs(
        median(lambda: sum(block.steps for block in work.simulator.record(item.segments[0], math.inf))),
        median(simulate),
        median(reduce),
        median(lambda: counter.merge([part] * FAN_IN)),
        len(pickle.dumps(part)),
    )


def on_real_workers(work: Workload, costs: Costs, workers: int) -> tuple[float, float]:
    """Items a second, and the driver's CPU seconds for each, in a batch that is large enough to be bundled."""
    with open_pool(Waiting(work.simulator, costs.item), workers, None, None) as pool:
        while pool.usage().workers < workers:
            time.sleep(0.1)
        pool.reduce(work.items(2 * workers, ITEM_EPISODES // 4), Tokens(), math.inf).result()  # loads their kernels
        items, began = (
            work.items((FAN_IN if workers >= MANY_WORKERS else 2) * CALLS_PER_WORKER * workers),
            time.perf_counter(),
        )
        own = timed(lambda: pool.reduce(items, Tokens(), math.inf).result())
        return len(items) / (time.perf_counter() - began), own / len(items)


def dispatcher_cost(work: Workload, cores: int) -> float:
    """CPU seconds an item for the real dispatcher with this many simulated workers. The simulation's own count too."""
    cluster = SimulatedCluster(cores // NODE_CORES, NODE_CORES, lambda kind, node: 0.01)
    with closing(cluster), closing(ClusterPool(cluster, work.simulator.shape, None)) as pool:
        while pool.usage().workers < cores:
            time.sleep(0.1)
        items = work.items(FAN_IN * CALLS_PER_WORKER * cores)
        return timed(lambda: pool.reduce(items, Tokens(), math.inf).result()) / len(items)


def limits(costs: Costs, cores: int, driver_seconds: float) -> dict[str, float]:
    """The items a second that each resource would allow on its own."""
    links = 1 if costs.part_bytes < INLINE_BYTES else cores / NODE_CORES
    return {
        "the workers' cores": cores / costs.item,
        "the driver's dispatch": 1 / driver_seconds,
        "the network": links * LINK_BYTES / (costs.part_bytes / (FAN_IN - 1)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem", nargs="?", default="tiger", help="a model file or a built-in problem")
    parser.add_argument("--learning-steps", type=int, default=3 * 10**7, help="to learn the policy from")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = learn(options.problem, options.learning_steps, Path(folder))
        costs = item_costs(work, options.repeats, Path(folder))
    print(f"An item of {ITEM_STEPS:.0e} steps takes {costs.kernel * 1e3:.0f} ms in the kernel, ", end="")
    print(f"{costs.simulate * 1e3:.0f} ms with its shard, and {costs.reduce * 1e3:.0f} ms to reduce.")
    print(f"A merge reads {FAN_IN} parts of {costs.part_bytes:,} bytes in {costs.merge * 1e3:.2g} ms.\n")
    print("| Workers | | Workers' worth | By the model | The driver's ms an item | Limited by |\n" + "| --- " * 6 + "|")

    def row(cores: int, driver: float, found: float | None) -> None:
        limit, items = min(limits(costs, cores, driver).items(), key=lambda pair: pair[1])
        how = f"measured | {found:.1f}" if found else "projected | "
        print(f"| {cores:,} | {how} | {items * costs.item:,.0f} | {driver * 1e3:.2f} | {limit} |", flush=True)

    for workers in REAL:
        rate, on_ray = on_real_workers(work, costs, workers)
        row(workers, on_ray, rate * costs.item)
    dispatch = {cores: dispatcher_cost(work, cores) for cores in SIZES}
    for cores in SIZES[1:]:
        row(cores, on_ray + max(dispatch[cores] - dispatch[SIZES[0]], 0.0), None)


if __name__ == "__main__":
    main()
