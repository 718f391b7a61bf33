"""The costs of one work item on this machine, and a projection from them to larger clusters.

python -m benchmarks.scale_out [PROBLEM] [--repeats 3]
"""

from __future__ import annotations

import argparse
import json
import math
import pickle
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import basecamp_dist as bc
from basecamp_dist.loop.sampler import LARGE_ITEM
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run.cluster import open_pool, usable_cores
from benchmarks.simulated_cluster import SimulatedCluster
from workers.policies.window import WindowController
from workers.pools import item_work
from workers.pools.cluster_pool import ClusterPool
from workers.pools.merge_tree import FAN_IN
from workers.reducers.counting import StepCounter
from workers.work import Segment, Simulator, WorkItem

HORIZON = 100
ITEM_EPISODES = int(LARGE_ITEM / HORIZON)
ITEM_STEPS = ITEM_EPISODES * HORIZON
SIZES, NODE_CORES = (16, 256, 4096), 16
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
    """A reducer for the simulated cluster."""

    def reduce(self, blocks: Any) -> int:
        return 1

    def merge(self, parts: Any) -> int:
        return sum(parts)


def timed(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return time.process_time() - began


def learn(problem: str, steps: int, folder: Path) -> tuple[Workload, float]:
    """The workload, and the share of the run that was the driver's own work."""
    options: dict[str, Any] = {"horizon": HORIZON, "method": "pooled", "refit": False, "workers": 0}
    bc.learn(problem, out=folder / "warm", max_steps=10**6, **options)  # loads the kernels
    policy = bc.learn(problem, out=folder / "run", max_steps=steps, **options).policy.controller
    assert isinstance(policy, WindowController)
    usage = json.loads((folder / "run" / "metrics.json").read_text())["usage"]
    workload = Workload(load_problem(problem, horizon=HORIZON).simulator, policy)
    return workload, usage["idle_seconds"] / usage["available_seconds"]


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


def driver_cost(work: Workload) -> float:
    """The driver's CPU seconds for an item on Ray."""
    with open_pool(work.simulator, None, None, None) as pool:

        def run(items: list[WorkItem]) -> None:
            pool.reduce(items, work.counter, math.inf).result()

        run(work.items(4 * FAN_IN * usable_cores(), 1000))  # so that every process has its kernels
        tiny = work.items(4 * FAN_IN**2, 1)
        return timed(partial(run, tiny)) / len(tiny)


def dispatcher_cost(work: Workload, costs: Costs, cores: int) -> float:
    """CPU seconds an item for the real dispatcher with this many simulated workers. The simulation's own count too."""
    seconds = {"simulate": costs.simulate, "reduce": costs.reduce, "merge": costs.merge}
    cluster = SimulatedCluster(cores // NODE_CORES, NODE_CORES, lambda kind, node: seconds.get(kind, 0.0))
    with closing(cluster), closing(ClusterPool(cluster, work.simulator.shape, None)) as pool:
        while pool.usage().workers < cores:
            time.sleep(0.1)
        items = work.items(max(3 * cores, 128))
        return timed(pool.reduce(items, Tokens(), math.inf).result) / len(items)


def limits(costs: Costs, cores: int, driver_seconds: float) -> dict[str, float]:
    """The items a second that each resource would allow on its own."""
    links = 1 if costs.part_bytes < INLINE_BYTES else cores / NODE_CORES
    return {
        "the workers' cores": cores / costs.item,
        "the driver's dispatch": 1 / driver_seconds,
        "the network": links * LINK_BYTES / (costs.part_bytes * FAN_IN / (FAN_IN - 1)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem", nargs="?", default="tiger", help="a model file or a built-in problem")
    parser.add_argument("--learning-steps", type=int, default=10**8, help="to learn the policy from")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work, serial = learn(options.problem, options.learning_steps, Path(folder))
        costs = item_costs(work, options.repeats, Path(folder))
    print(f"Measured: {options.problem}, horizon {HORIZON}, a policy of {len(work.policy.successor):,} windows.")
    print(f"An item of {ITEM_STEPS:.0e} steps takes {costs.kernel * 1e3:.0f} ms in the kernel, ", end="")
    print(f"{costs.simulate * 1e3:.0f} ms with its shard, and {costs.reduce * 1e3:.0f} ms to reduce.")
    print(f"A merge reads {FAN_IN} parts of {costs.part_bytes:,} bytes in {costs.merge * 1e3:.2g} ms.")
    print(f"The driver's own work was {serial:.0%} of a run of at most {options.learning_steps:.0e} steps.")

    on_ray = driver_cost(work)
    print(f"On Ray, an item takes {on_ray * 1e3:.2f} ms of the driver.")

    print(f"\nProjected, but for the dispatcher's time, which is measured. Nodes have {NODE_CORES} cores.\n")
    print("| Cores | Dispatcher's ms an item | Million steps a second | Limited by | That run's speed-up, at most |")
    print("| --- | --- | --- | --- | --- |")
    dispatch = {cores: dispatcher_cost(work, costs, cores) for cores in SIZES}
    for cores in SIZES:
        driver = on_ray + max(dispatch[cores] - dispatch[SIZES[0]], 0.0)
        limit, items = min(limits(costs, cores, driver).items(), key=lambda pair: pair[1])
        speed_up = 1 / (serial + (1 - serial) / (items * costs.item))
        print(
            f"| {cores:,} | {dispatch[cores] * 1e3:.2f} | {items * ITEM_STEPS / 1e6:,.0f} | {limit} | {speed_up:.1f} |"
        )
    planning, dispatching = (1 - serial) / serial, costs.item / on_ray
    first = "planning" if planning < dispatching else "dispatch"
    print(
        f"\nThe first bottleneck is the driver's {first}. Planning takes as long as sampling at {planning:.1f} cores ",
        end="",
    )
    print(f"in a run of that size, and dispatch is saturated at {dispatching:.0f} cores.")


if __name__ == "__main__":
    main()
