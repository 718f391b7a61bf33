"""A run that begins in its own process, and moves to a private Ray part of the way through."""

import json
import math
import sys
from contextlib import closing

import pytest

from benchmarks import soak
from benchmarks.hosts import Machine
from tests.cluster.machines import require_namespaces
from tests.cluster.parts import EPISODES, SHAPE, Sums, coin, items
from workers.pools import handover
from workers.pools.inline_pool import InlinePool
from workers.work import OutOfTime

CRANE, OPTIONS = "benchmarks.actuated:Crane", {"iterations": 3, "step_seconds": 1e-4}
# The opening stays here, and then every job is too long for it.
SCRIPT = f"""
import sys
import basecamp_dist as bc
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.run import cluster
from workers.pools import handover

cluster.usable_cores = lambda: 2

def learn_and_hurry(self, *arguments, learn=Networks._learn, **keywords):
    handover.LONGEST_JOB_SECONDS = 1e9 if self.rounds < 5 else 0
    return learn(self, *arguments, **keywords)

Networks._learn, handover.ALONE_SECONDS, handover.LONGEST_JOB_SECONDS = learn_and_hurry, 1e9, 1e9
bc.learn({CRANE!r}, out=sys.argv[1], **{OPTIONS!r})
"""


def test_a_handover_in_the_middle_of_a_turn_changes_no_result(learn, tmp_path):
    require_namespaces()
    with closing(Machine()) as machine:
        machine.run(sys.executable, "-c", SCRIPT, tmp_path / "moved")
        assert not machine.processes()
    learn(CRANE, out=tmp_path / "stayed", **OPTIONS)
    assert soak.outcome(tmp_path / "moved") == soak.outcome(tmp_path / "stayed")
    moved, stayed = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("moved", "stayed"))
    assert moved["usage"]["workers"] > stayed["usage"]["workers"]


class Elsewhere(InlinePool):
    """It stands for the workers, and for what starts them."""

    asked = up = False

    def is_up(self):
        self.asked = True
        return self.up

    def join(self):
        return self

    def is_ready(self):
        return True


@pytest.fixture
def pools(monkeypatch):
    monkeypatch.setattr(handover, "ALONE_SECONDS", -1)
    with closing(Elsewhere(coin())) as there, closing(handover.Handover(InlinePool(coin()), there, 2, list)) as pool:
        yield pool, there


def test_shards_that_are_held_here_are_read_here_after_the_handover(pools):
    pool, there = pools
    first = pool.reduce(items(2), Sums(), math.inf, hold=True).result()
    there.up = True
    assert pool.reduce(items(1, "other"), Sums(), math.inf).result().steps == EPISODES * SHAPE.horizon
    played_there = there.usage().shard_bytes
    again = pool.reduce(items(2), Sums(), math.inf, hold=True).result()
    assert (again.steps, again.value.tolist()) == (0, first.value.tolist())
    assert there.usage().shard_bytes == played_there > 0


def test_ray_is_not_started_when_little_time_is_left(pools):
    pool, there = pools
    with pytest.raises(OutOfTime):
        pool.reduce(items(1), Sums(), 0.0)
    assert not there.asked
    pool.reduce(items(1), Sums(), math.inf)
    assert there.asked
