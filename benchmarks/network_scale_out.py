"""How many workers the network's training can keep busy, projected from costs that were measured.

    python -m benchmarks.network_scale_out [--call-ms 4.7] [--round-trip-ms 1] [--bytes-a-step 400]

The cost of an update is measured here. `benchmarks.scaling driver` gives the driver's time for a call, and
`benchmarks.real_hosts` the bytes. Batches, contests and slices have the sizes that `--width auto` gives them.
"""

from __future__ import annotations

import argparse
from contextlib import closing
from dataclasses import replace

from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.problems.load import load_problem
from benchmarks.scale_out import LINK_BYTES
from workers.pools.inline_pool import InlinePool
from workers.pools.slicing import slice_counts

WORKERS, STEP_SECONDS = (24, 256, 1024), (0.001, 0.005, 0.05)
ROUND = 150  # Batches grow with the rounds. The projection is for this one.
CALLS_IN_ROUND = 3  # One after another, a round plays its slices, assembles them into a shard, and updates.


def update_seconds(sampler: Sampler) -> float:
    """The seconds that an update takes for each step of its batch."""
    learner = Networks(episodes=1, rounds=ROUND)
    list(learner.update(sampler, Cover(), Turn(learner, 1, 1, None)))  # This loads the kernels.
    before, steps = sampler.pool.usage().reduce_seconds, sampler.spent.steps
    list(learner.update(sampler, Cover(), Turn(learner, 2, 1, None)))
    return (sampler.pool.usage().reduce_seconds - before) / (sampler.spent.steps - steps)


def projected(sampler: Sampler, workers: int, step: float, update: float, options: argparse.Namespace) -> str:
    """Return the workers that are busy during a contest, and the resource that allows no more."""
    sampler, learner = replace(sampler, width=workers // 2, worker_pairs=workers // 2), Networks(rounds=ROUND)
    learner._choose_members(sampler, outdone=False, lesson=None)
    members, episodes = len(learner.members), learner._episodes(sampler, learner.members[0])
    under_way = learner._lag(sampler) + 1  # Rounds.
    steps, call, trip = episodes * sampler.length, options.call_ms / 1000, options.round_trip_ms / 1000
    slices = min(slice_counts([int(steps)], workers, step, under_way * members)[0], episodes)
    seconds_a_round = {
        "the workers": members * steps * step / workers,
        "the updates, which follow one another": steps * update + call + trip,
        "the driver's calls": members * (slices + CALLS_IN_ROUND - 1) * call,
        "the driver's link": members * steps * options.bytes_a_step / LINK_BYTES,
        "the length of a slice": (steps / slices * step + steps * update + CALLS_IN_ROUND * (call + trip)) / under_way,
    }
    limit = max(seconds_a_round, key=seconds_a_round.__getitem__)
    return f"{members * steps * step / seconds_a_round[limit]:.0f} are busy, limited by {limit}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem", nargs="?", default="benchmarks.actuated:Crane")
    parser.add_argument("--call-ms", type=float, default=4.7)
    parser.add_argument("--round-trip-ms", type=float, default=1)
    parser.add_argument("--bytes-a-step", type=float, default=400)
    options = parser.parse_args()
    simulator = load_problem(options.problem).simulator
    with closing(InlinePool(simulator)) as pool:
        sampler = Sampler(simulator.shape, pool, 0, Spent(), divisible=True)
        update = update_seconds(sampler)
        print(f"An update takes {update * 1e6:.1f} µs for each step of its batch.")
        for step in STEP_SECONDS:
            for workers in WORKERS:
                print(f"{step * 1000:g} ms, {workers} workers: {projected(sampler, workers, step, update, options)}")


if __name__ == "__main__":
    main()
