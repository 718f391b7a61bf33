"""The real dispatcher on a simulated cluster, where faults can come by the hundred."""

import math
import random
import threading
import time
from contextlib import ExitStack, closing

import pytest

from benchmarks.simulated_cluster import SimulatedCluster
from storage.errors import RunError
from tests.cluster.parts import EPISODES, SHAPE, items, wait_for
from workers.pools import dispatcher, news, staffing, units
from workers.pools.cluster_pool import ClusterPool
from workers.pools.fleet import SHARDS_A_WORKER
from workers.pools.merge_tree import FAN_IN, fold


class Names:
    """Its value spells out the merge tree, so that an item lost, doubled or moved would show."""

    def __init__(self):
        self.order = []

    def reduce(self, name):
        self.order.append(name)
        return name

    def merge(self, parts):
        return tuple(parts)


def expected(work):
    return fold((item.name for item in work), len(work), tuple)


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(dispatcher, "NODE_POLL_SECONDS", 0.02)
    with ExitStack() as stack:

        def start(nodes, cpus, seconds=lambda kind, node: 0.001, workers=None):
            cluster = stack.enter_context(closing(SimulatedCluster(nodes, cpus, seconds)))
            return cluster, stack.enter_context(closing(ClusterPool(cluster, SHAPE, workers)))

        yield start


def shards(cluster):
    """A dead actor's are not counted: a real one's folder goes with it."""
    with cluster.lock:
        return sum(len(actor.shards) for actors in cluster.actors.values() for actor in actors if actor.alive)


@pytest.mark.parametrize("seed", range(4))
def test_faults_of_every_kind_change_no_result(start, seed):
    draw = random.Random(seed)
    cluster, pool = start(4, 3, lambda kind, node: draw.random() * 0.004)
    names = iter(range(4, 10**6))

    class Wrecker(Names):
        def reduce(self, name):
            actors = [actor for group in cluster.actors.values() for actor in group]
            luck = draw.random()
            if luck < 0.004:
                cluster.kill_node(draw.choice(sorted(cluster.cpus)))
                cluster.cpus[f"node-{next(names)}"] = 3
            elif luck < 0.012 and actors:
                draw.choice(actors).alive = False
            elif luck < 0.03 and actors and (victim := draw.choice(actors)).shards:
                victim.shards.popitem()
            return name

    held, steps = items(20, "held"), EPISODES * SHAPE.horizon
    works = [(held, True), (items(300), False), (held[5:], True), (items(9, "few"), False), (held, False)]
    jobs = [pool.reduce(work, Wrecker(), math.inf, hold) for work, hold in works]
    pool.release(item.name for work, _ in works for item in work)
    assert [job.result().value for job in jobs] == [expected(work) for work, _ in works]
    assert [job.result().steps for job in jobs] == [20 * steps, 300 * steps, 0, 9 * steps, 0]
    assert pool.usage().retries > 0
    wait_for(lambda: shards(cluster) == 0, 20)


def test_parts_on_a_dead_node_are_made_again_and_no_others(start):
    cluster, pool = start(2, 1)
    work = items(4 * FAN_IN**2)

    class Killer(Names):
        def reduce(self, name):
            if len(self.order) == 2 * FAN_IN**2 - 3:
                cluster.kill_node("node-0")
            return super().reduce(name)

    reducer = Killer()
    assert pool.reduce(work, reducer, math.inf).result().value == expected(work)
    assert len(work) < len(reducer.order) < len(work) + FAN_IN**2 + 2 * FAN_IN


def test_a_dead_node_costs_one_attempt_however_late_the_census_finds_it(start, monkeypatch):
    monkeypatch.setattr(dispatcher, "NODE_POLL_SECONDS", 0.5)
    cluster, pool = start(2, 8)
    work = items(32)
    pool.reduce(work, Names(), math.inf, hold=True).result()
    cluster.kill_node("node-0")  # its actors are idle, so only the reducers that are sent there fail
    assert pool.reduce(work, Names(), math.inf).result().value == expected(work)


@pytest.mark.parametrize("nodes", [1, 32])
def test_the_driver_gets_a_few_parts_and_scratch_is_bounded_at_any_size(start, nodes):
    cluster, pool = start(nodes, 4, lambda kind, node: 0.002 if kind == "reduce" else 0.0)
    work = items(FAN_IN**3)
    assert pool.reduce(work, Names(), math.inf).result().value == expected(work)
    assert cluster.fetched == FAN_IN
    assert 0 < pool.usage().peak_scratch_bytes <= SHARDS_A_WORKER * nodes * 4  # a simulated shard has one byte


def test_the_oldest_job_goes_first(start):
    _, pool = start(1, 1)
    reducer, works = Names(), [items(6, name) for name in "abc"]
    jobs = [pool.reduce(work, reducer, math.inf) for work in works]
    jobs[-1].result()
    assert reducer.order == [item.name for work in works for item in work]


def test_a_pool_with_some_of_a_nodes_cpus_keeps_to_them(start):
    running, most, lock = 0, 0, threading.Lock()

    def seconds(kind, node):
        nonlocal running, most
        with lock:
            running += kind == "simulate"
            most = max(most, running)
        return 0.001

    class Ending(Names):
        def reduce(self, name):
            nonlocal running
            with lock:
                running -= 1
            return name

    _, pool = start(1, 8, seconds, workers=2)
    pool.reduce(items(8), Ending(), math.inf).result()
    assert (most, pool.usage().workers) == (2, 2)


def test_a_backlog_asks_for_nodes_uses_them_and_gives_them_back(start, monkeypatch):
    monkeypatch.setattr(staffing, "BACKLOG_SECONDS", 0.05)
    cluster, pool = start(1, 2, lambda kind, node: 0.01 if kind == "simulate" and len(cluster.cpus) == 1 else 0.0002)
    job = pool.reduce(items(2000), Names(), math.inf)
    wait_for(lambda: len(cluster._unplaced) == 2, 10)
    with cluster.lock:
        cluster.cpus["new"] = 2
    job.result()
    pool.close()
    assert (pool.usage().nodes, pool.usage().workers) == (2, 4)
    assert not any(cluster.actors.values())
    assert not cluster._unplaced


def test_a_stated_number_of_workers_is_asked_for_at_once(start):
    cluster, _ = start(0, 0, workers=40)
    wait_for(lambda: len(cluster._unplaced) == 40, 10)


def test_a_cluster_that_never_gives_a_worker_is_an_error(start, monkeypatch):
    monkeypatch.setattr(staffing, "NO_WORKER_SECONDS", 0.1)
    _, pool = start(0, 0)
    with pytest.raises(RunError, match="gave no worker"):
        pool.reduce(items(1), Names(), math.inf).result()


def test_a_head_that_stops_answering_is_an_error(start, monkeypatch):
    monkeypatch.setattr(dispatcher, "SILENCE_SECONDS", 0.5)
    cluster, pool = start(1, 1, lambda kind, node: 3600)
    over = threading.Event()
    monkeypatch.setattr(cluster, "nodes", lambda: over.wait() and {})
    with pytest.raises(RunError, match="lost contact"):
        pool.reduce(items(1), Names(), math.inf).result()
    over.set()


def test_a_large_batch_is_handed_out_in_bundles_and_merged_in_the_same_tree(start):
    calls = []
    cluster, pool = start(3, 8, lambda kind, node: calls.append(kind) or 0.002)
    wait_for(lambda: pool.usage().workers == 24)
    job = pool.reduce(work := items(1003), Names(), math.inf)
    wait_for(lambda: calls.count("bundle") > 60)
    cluster.kill_node("node-0")
    assert (job.result().value, job.result().steps) == (expected(work), 1003 * EPISODES * SHAPE.horizon)
    assert len(calls) < len(work) / 3


def test_work_goes_on_to_a_third_node_if_its_copy_is_stuck_too_and_each_event_is_told(start, monkeypatch):
    for module, name in [(units, "UNTIMED_STRAGGLER_SECONDS"), (dispatcher, "MIN_STRAGGLER_SECONDS")]:
        monkeypatch.setattr(module, name, 0.05)
    monkeypatch.setattr(news, "SILENT_SECONDS", 0.01)
    asked = []

    def seconds(kind, node):
        asked.extend([node] * (kind == "simulate"))
        return 1000 if kind == "simulate" and len(asked) < 3 else 0.001

    cluster, pool = start(3, 1, seconds)
    wait_for(lambda: pool.usage().workers == 3)
    assert pool.reduce(work := items(1), Names(), time.time() + 60).result().value == expected(work)
    assert len(set(asked)) == 3
    cluster.kill_node(asked[0])
    told = []
    wait_for(lambda: told.extend(pool.news()) or f"node {asked[0]} is gone from the cluster" in " ".join(told))
    assert sum("has joined" in line for line in told) == 2 and f"node {asked[1]} has not answered" in " ".join(told)
