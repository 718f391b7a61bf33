"""However an item is sliced, its shard is the same."""

import math
from dataclasses import replace

import numpy as np
import pytest

from basecamp_dist.problems.load import load_problem
from examples import doors
from examples.pumps import Pumps
from workers.policies.uniform import UniformController
from workers.pools import item_work
from workers.pools.slicing import size_of, slice_counts, sliced
from workers.simulators.gym import simulator as gym_simulator
from workers.simulators.lockstep import simulator as lockstep
from workers.work import Segment, WorkItem


@pytest.mark.parametrize("problem", [Pumps, "gym:Blackjack-v1", replace(doors.make(), compiled=False)])
@pytest.mark.parametrize("count", [2, 7, 100])
def test_slices_give_the_same_shard_and_scores(problem, count, tmp_path, monkeypatch):
    monkeypatch.setattr(gym_simulator, "BLOCK_CELLS", 70)
    monkeypatch.setattr(lockstep, "LANES", 7)
    simulator = load_problem(problem, horizon=10).simulator
    heat = [
        Segment(UniformController(), seed, 5, 23, 10, burst_rate=0.2, parts=True, reseed_every=3) for seed in (1, 2)
    ]
    slices = sliced(heat, count)
    assert 1 < len(slices) <= count
    played = [[each for part in own for each in simulator.play(part, math.inf)] for own in reversed(slices)][::-1]

    def outcome(simulator):
        shard = item_work.simulate(simulator(), WorkItem("a", tuple(heat)), tmp_path / "shard", math.inf)
        reduced = item_work.score(simulator(), heat, math.inf)
        scores, steps = reduced.value, reduced.steps
        tails = shard.observed.tails.lowest.tobytes()
        return shard.checksum, shard.size, shard.steps, tails, scores.mean.tobytes(), scores.cut, steps

    assert outcome(lambda: simulator.given(each for own in played for each in own)) == outcome(lambda: simulator)


@pytest.mark.parametrize("workers", [3, 23, 24, 100])
@pytest.mark.parametrize("items", [1, 2, 8])
def test_slow_work_keeps_most_workers_busy_and_quick_work_is_not_sliced(workers, items):
    item = [Segment(UniformController(), 0, 0, 8000 // items, 20, reseed_every=1)]
    counts = slice_counts([size_of(item)] * items, workers, 1e-3)
    loads = np.zeros(workers)
    for size in (size_of(own) for count in counts for own in sliced(item, count)):
        loads[loads.argmin()] += size
    assert loads.sum() == 160_000 and loads.mean() > 0.8 * loads.max()
    assert slice_counts([size_of(item)] * items, workers, 1e-8) == [1] * items


def test_jobs_that_overlap_share_the_workers_however_slow_a_step_seems():
    """On a busy machine steps seem slow, and more calls would make it busier still."""
    assert slice_counts([2000], 24, 1.0) == [96]
    assert slice_counts([2000], 24, 1.0, jobs=4) == slice_counts([2000], 24, 1e-3, jobs=4) == [12]
    assert slice_counts([2000], 2, 1.0, jobs=2) == [1]


def test_a_larger_cluster_never_gets_fewer_slices_of_a_small_job():
    counts = [slice_counts([5000], workers, 1e-3)[0] for workers in (64, 256, 1024, 4096)]
    assert counts == [50] * 4  # Sending 50 calls takes as long as one of them does.
