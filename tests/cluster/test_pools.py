"""Both pools against one contract, and the Ray pool's faults with real processes on one shared session."""

import math
import os
import resource
import threading
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import psutil
import pyarrow.dataset
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from basecamp_dist.loop.sampler import Behaviour, Sampler, Spent
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run.cluster import open_pool
from benchmarks.hosts import s3_variables
from storage import files
from storage.errors import InputError, RunError
from tests.cluster import parts
from tests.cluster.parts import EPISODES, SHAPE, Mishap, Sums, Unlucky, UnluckySums, coin, items, wait_for
from tests.gym.environments import Walk
from tests.storage.conftest import s3, s3_server  # noqa: F401
from workers.policies.uniform import UniformController
from workers.pools import item_work, ledger, ray_session, remote, staffing
from workers.pools.backend import Report
from workers.pools.inline_pool import InlinePool
from workers.work import OutOfTime

NEVER = math.inf
STEPS = EPISODES * SHAPE.horizon


class Forbidden(BaseHTTPRequestHandler):
    """S3, as a node without credentials meets it."""

    def do_PUT(self):
        self.send_error(403)

    do_POST = do_HEAD = do_DELETE = do_PUT


@pytest.fixture(scope="module")
def forbidden():
    with ThreadingHTTPServer(("127.0.0.1", 0), Forbidden) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield s3_variables(f"http://127.0.0.1:{server.server_port}")
        server.shutdown()


@pytest.fixture(scope="module")
def scratch(tmp_path_factory, forbidden):
    """The temporary folder of this process, and of a Ray session with two CPUs that stands for the caller's own."""
    folder = tmp_path_factory.mktemp("scratch")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(folder))
        patch.setattr("tempfile.tempdir", str(folder))
        for name, value in forbidden.items():
            patch.setenv(name, value)
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
        with ray_session.private_node(1, 1, str(folder)) as node, node.joined():
            yield folder


def inline(work, reducer=None):
    with closing(InlinePool(coin())) as pool:
        return pool.reduce(work, reducer or Sums(), NEVER).result()


def assert_same(reduced, wanted):
    assert (reduced.value.tobytes(), reduced.steps) == (wanted.value.tobytes(), wanted.steps)


def shard_files(scratch):
    return sorted(scratch.rglob("*.arrows"))


def blas_threads():
    return {library["num_threads"] for library in threadpool_info()}


@pytest.mark.parametrize("workers", [0, 2], scope="class")
class TestContract:
    @pytest.fixture(scope="class")
    @classmethod
    def kept(cls, tmp_path_factory, workers):
        return tmp_path_factory.mktemp("kept")

    @pytest.fixture(scope="class")
    @classmethod
    def pool(cls, scratch, kept, workers):
        with open_pool(coin(), workers, None, str(kept)) as pool:
            yield pool

    @pytest.mark.parametrize(("count", "padding"), [(1, 0), (8, 0), (9, 30_000), (75, 0)])
    def test_results_match_to_the_bit(self, pool, scratch, count, padding):
        reduced = pool.reduce(items(count), Sums(padding), NEVER).result()
        assert_same(reduced, inline(items(count), Sums(padding)))
        assert (reduced.steps, *reduced.value[1:3]) == (count * STEPS, count * STEPS, count)
        assert reduced.value.flags.writeable
        wait_for(lambda: not shard_files(scratch))

    def test_started_items_wait_for_their_reducer_and_hold_up_no_other_work(self, pool, scratch, workers):
        waiting = [pool.start(items(3, f"early-{i}"), NEVER) for i in range(4)]
        wait_for(lambda: len(shard_files(scratch)) == 12 * bool(workers))
        assert_same(pool.reduce(items(9), Sums(), NEVER).result(), inline(items(9)))
        for started in reversed(waiting):
            assert_same(started(Sums()).result(), inline(items(3)))
        wait_for(lambda: not shard_files(scratch))

    def test_scores_are_those_of_all_the_episodes_together(self, pool):
        heats = [(item.segments[0], replace(item.segments[0], uniform_from=0)) for item in items(20)]
        scores = pool.score(heats, NEVER).result()
        returns = [coin().returns(replace(first, episodes=20 * EPISODES), NEVER)[0] for first in heats[0]]
        assert (scores.value.episodes, scores.steps) == (20 * EPISODES, 40 * STEPS)
        np.testing.assert_allclose(scores.value.mean, np.mean(returns, axis=1))
        np.testing.assert_allclose(scores.value.scatter, np.cov(returns) * (20 * EPISODES - 1))

    def test_held_shards_are_simulated_and_charged_once(self, pool, scratch):
        work, before = items(4, "held"), pool.usage().shard_bytes
        jobs = [pool.reduce(work[:count], Sums(), NEVER, hold) for count, hold in [(3, True), (4, True), (4, False)]]
        assert [job.result().steps for job in reversed(jobs)] == [0, STEPS, 3 * STEPS]
        held = wait_for(lambda: len(found := shard_files(scratch)) == 4 and found)
        assert pool.usage().shard_bytes - before == sum(path.stat().st_size for path in held)
        late = pool.reduce(work, Sums(), NEVER)
        pool.release(item.name for item in work)
        assert_same(late.result(), replace(inline(work), steps=0))
        assert pool.reduce(work, Sums(), NEVER).result().steps == 4 * STEPS
        wait_for(lambda: not shard_files(scratch))

    @pytest.mark.parametrize("damage", parts.DAMAGES)
    def test_a_damaged_shard_is_simulated_again_and_counted_once(self, pool, scratch, damage):
        work, retries = items(3, "damaged"), pool.usage().retries
        pool.reduce(work, Sums(), NEVER, hold=True).result()
        damage(shard_files(scratch)[1])
        assert_same(pool.reduce(work, Sums(), NEVER).result(), replace(inline(work), steps=0))
        assert pool.usage().retries == retries + 1
        pool.release(item.name for item in work)
        wait_for(lambda: not shard_files(scratch))

    def test_an_item_is_kept_once_however_often_it_runs(self, pool, kept):
        work = items(3, "twice")
        total = [pool.reduce(work, Sums(), NEVER).result() for _ in range(2)][0].value[0]
        table = pyarrow.dataset.dataset(sorted(kept.glob("twice-*"))).to_table()
        assert (table.num_rows, len(table["episode"].unique())) == (3 * STEPS, 3 * EPISODES)
        assert table["reward"].to_numpy().sum() == pytest.approx(total)

    def test_calls_run_on_one_thread_and_raise_their_own_errors(self, pool):
        assert pool.call(blas_threads, NEVER).result() == {1}
        with pytest.raises(ZeroDivisionError) as caught:
            pool.call(lambda: 1 / 0, NEVER).result()
        assert type(caught.value) is ZeroDivisionError

    def test_a_passed_deadline_spoils_no_later_job_on_the_same_held_items(self, pool, scratch):
        work = items(5, "late")
        late, timely = pool.reduce(work, Sums(), 0.0, hold=True), pool.reduce(work, Sums(), NEVER)
        with pytest.raises(OutOfTime):
            late.result()
        assert_same(timely.result(), replace(inline(work), steps=0))
        pool.release(item.name for item in work)
        wait_for(lambda: not shard_files(scratch))

    def test_usage_adds_up(self, pool, workers):
        pool.reduce(items(8), Sums(), NEVER).result()
        wait_for(lambda: pool.usage().workers == max(workers, 1))
        usage = pool.usage()
        assert usage.nodes == 1
        assert 0 < usage.idle_seconds < usage.available_seconds
        assert min(usage.simulate_seconds, usage.reduce_seconds, usage.peak_worker_bytes) > 0


def test_the_callers_session_threads_and_environment_are_left_as_they_were(scratch):
    import ray

    with threadpool_limits(2):
        before = dict(os.environ), blas_threads()
        with open_pool(coin(), 1, None, None) as pool:
            pool.reduce(items(2), Sums(), NEVER, hold=True).result()
        assert (dict(os.environ), blas_threads()) == before
    wait_for(lambda: ray.available_resources().get("CPU") == 2 and not shard_files(scratch))
    assert not [thread for thread in threading.enumerate() if thread.name == "basecamp-pool"]


def test_the_autoscaler_sees_what_a_pool_lacks_and_keeps_what_others_asked_for(scratch):
    import ray
    from ray.autoscaler.sdk import request_resources
    from ray.autoscaler.v2.sdk import get_cluster_resource_state
    from ray.experimental.internal_kv import _internal_kv_get, internal_kv_get_gcs_client

    def seen():
        """The CPUs that are waited for, and the standing request as either version of the autoscaler reads it."""
        state = get_cluster_resource_state(internal_kv_get_gcs_client())
        waiting = sum(group.count for group in state.pending_resource_requests if group.request.resources_bundle)
        return waiting, str(state.cluster_resource_constraints), _internal_kv_get(b"autoscaler_resource_request")

    request_resources(num_cpus=3)
    theirs = seen()[1:]
    assert any(theirs)
    with open_pool(coin(), 7, None, None):
        wait_for(lambda: seen() == (7 - ray.cluster_resources()["CPU"], *theirs), 30)
    wait_for(lambda: seen() == (0, *theirs), 30)
    request_resources(num_cpus=0)


def test_a_node_that_cannot_see_the_kept_folder_sends_its_file_to_the_driver(scratch, tmp_path):
    with open_pool(coin(), 1, None, str(tmp_path / "kept")) as pool:
        (tmp_path / "kept").rmdir()
        pool.reduce(items(1), Sums(), NEVER).result()
        assert not list(scratch.rglob("*.parquet"))
    assert pyarrow.dataset.dataset(tmp_path / "kept").count_rows() == STEPS


def test_a_node_that_s3_refuses_keeps_its_shards_through_the_driver(scratch, s3):  # noqa: F811
    with open_pool(coin(), 1, None, s3) as pool:
        pool.reduce(items(3), Sums(), NEVER).result()
    system, path = files.resolve(s3)
    assert pyarrow.dataset.dataset(path, filesystem=system).count_rows() == 3 * STEPS


def test_a_node_that_s3_admits_writes_there_itself(s3, tmp_path):  # noqa: F811
    shard, report = item_work.simulate(coin(), items(1)[0], tmp_path / "shard", NEVER), Report()
    remote.reduce(report, shard, Sums(), item_work.Keep(s3, "item", SHAPE), True)
    assert (files.names_in(s3), report.kept) == (["item.parquet"], None)


def test_a_private_ray_may_open_many_files(scratch):
    (gcs,) = (child for child in psutil.Process().children(recursive=True) if child.name() == "gcs_server")
    soft, hard = gcs.rlimit(psutil.RLIMIT_NOFILE)
    assert soft >= min(hard, 2**16)


def test_a_large_controller_is_stored_once_a_job(scratch, monkeypatch):
    import ray

    large = replace(parts.CONSTANT, actions=np.ones(10**6, np.uint16))
    work, stored, put = items(12, controller=large), [], ray.put
    with open_pool(coin(), 1, None, None) as pool:
        monkeypatch.setattr(ray, "put", lambda value: stored.append(value) or put(value))
        assert_same(pool.reduce(work, Sums(), NEVER).result(), inline(work))
    assert [value is large for value in stored] == [True]


def test_killed_actors_reducers_and_merges_are_replaced(scratch, tmp_path):
    work = items(20)
    with open_pool(Unlucky(Mishap("die", tmp_path / "actor")), 2, None, None) as pool:
        for stage in ("reduce", "merge"):
            reducer = UnluckySums(Mishap("die", tmp_path / stage), stage)
            assert_same(pool.reduce(work, reducer, NEVER).result(), inline(work))
        assert pool.usage().retries >= 3
    assert {path.name for path in tmp_path.iterdir()} == {"actor", "reduce", "merge"}
    wait_for(lambda: not shard_files(scratch))  # the killed actor's half-written one too


def test_one_stuck_actor_or_reducer_holds_nothing_up(scratch, tmp_path):
    work = items(8)
    with open_pool(Unlucky(Mishap("hang", tmp_path / "actor")), 2, None, None) as pool:
        reducer = UnluckySums(Mishap("hang", tmp_path / "reducer"), "reduce")
        assert_same(pool.reduce(work, reducer, NEVER).result(), inline(work))
    assert {path.name for path in tmp_path.iterdir()} == {"actor", "reducer"}


def test_work_that_ignores_its_deadline_is_abandoned(scratch):
    with open_pool(Unlucky(Mishap("hang")), 1, None, None) as pool:
        lucky = items(3, "lucky", seed=2)
        for submit in (partial(pool.reduce, items(3), Sums()), partial(pool.call, partial(time.sleep, 3600))):
            assert_same(pool.reduce(lucky, Sums(), NEVER).result(), inline(lucky))
            with pytest.raises(OutOfTime):
                submit(time.time() + 0.5).result()
        assert_same(pool.reduce(lucky, Sums(), NEVER).result(), inline(lucky))


@pytest.mark.parametrize("workers", [0, 1])
def test_a_simulators_error_arrives_as_it_was_raised(scratch, workers):
    with open_pool(Unlucky(Mishap("raise")), workers, None, None) as pool:
        for job in (pool.reduce(items(20), Sums(), NEVER), pool.score([items(1)[0].segments], NEVER)):
            with pytest.raises(RunError) as caught:
                job.result()
            assert type(caught.value) is RunError
            assert str(caught.value) == "the environment raised ZeroDivisionError in step"


def test_a_simulator_that_always_crashes_is_given_up_on(scratch, monkeypatch):
    monkeypatch.setattr(ledger, "MAX_ATTEMPTS", 2)
    with open_pool(Unlucky(Mishap("die")), 1, None, None) as pool, pytest.raises(RunError, match="gave up on .*item-0"):
        pool.reduce(items(20), Sums(), NEVER).result()


def test_a_cluster_whose_cpus_are_all_taken_cannot_deadlock(scratch, monkeypatch):
    from ray.util import placement_group, remove_placement_group

    monkeypatch.setattr(staffing, "SQUEEZE_SECONDS", 0.5)
    hog = placement_group([{"CPU": 2}])
    assert hog.wait(60)
    try:
        with open_pool(coin(), None, None, None) as pool:
            assert_same(pool.reduce(items(9), Sums(), NEVER).result(), inline(items(9)))
    finally:
        remove_placement_group(hog)


class Unimportable:
    shape = SHAPE

    def __reduce__(self):
        return __import__, ("a_module_that_only_the_driver_has",)

    def close(self):
        pass


def test_a_problem_that_cannot_reach_the_workers_says_why(scratch):
    with pytest.raises(InputError, match="cannot be sent"), open_pool(Unlucky(threading.Lock()), 1, None, None):
        pass
    with open_pool(Unimportable(), 1, None, None) as pool, pytest.raises(RunError, match="only_the_driver") as caught:
        pool.reduce(items(1), Sums(), NEVER).result()
    assert "Traceback" not in str(caught.value)


def test_another_address_than_the_sessions_is_refused(scratch):
    with pytest.raises(InputError, match="already connected"), open_pool(coin(), 1, "127.0.0.1:1", None):
        pass


def test_slices_on_ray_give_the_inline_result_though_an_actor_dies(scratch, tmp_path):
    marker = tmp_path / "died"

    class Mortal(Walk):
        def step(self, action):
            if len(self.log) > 5 and "ray::" in psutil.Process().name():
                Mishap("die", marker).strike()
            time.sleep(5e-4)
            return super().step(action)

    simulator, found = load_problem(Mortal, horizon=20).simulator, []
    for workers in (0, 2):
        with open_pool(simulator, workers, None, None) as pool:
            wait_for(lambda: pool.usage().workers >= workers)  # noqa: B023
            sampler = Sampler(simulator.shape, pool, 0, Spent(), divisible=True)
            work = sampler.items([Behaviour(UniformController())], 200, "a", count=1)
            sums, scores = sampler.reduce(work, Sums()).result(), sampler.score([UniformController()], 50, "b")
            found.append((sums.tobytes(), scores.scatter.tobytes(), sampler.spent.steps, pool.usage().retries > 0))
    assert found[0][:3] == found[1][:3] and found[1][3] and marker.exists()
