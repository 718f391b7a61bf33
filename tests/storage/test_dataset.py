import math
from contextlib import closing

import duckdb
import numpy as np
import pyarrow.dataset
import pyarrow.parquet
import pytest

import basecamp_dist as bc
from basecamp_dist.run import checkpoints
from basecamp_dist.run.files import SHARDS
from storage import files
from storage.run_folder import RunFolder
from storage.shards import Block
from tests.cluster.parts import CONSTANT, Sums
from workers.pools.inline_pool import InlinePool
from workers.shape import Shape
from workers.work import Segment, WorkItem

SHAPE = Shape(actions=2, observations=3, horizon=2, discount=1.0, first_observation=True, terminates=True)


class TwoEpisodes:
    failures = 0
    """The second ends after one step."""

    shape = SHAPE

    def record(self, segment, deadline):
        def code(action, observation, uniform=0):
            return 2 * (action * SHAPE.observations + observation) + uniform

        codes = [[code(2, 1), code(2, 0)], [code(1, 0, 1), code(0, SHAPE.end)], [code(0, 1), SHAPE.padding]]
        rewards = np.array([[0, 0], [1, 2], [0, 0]], np.uint8)
        yield Block(np.array(codes, np.uint8), rewards, np.array([0.0, 0.5, -3.0]), -1, 0, 0, 3)


def test_rows_are_the_steps_that_happened(tmp_path):
    segment = Segment(CONSTANT, 0, 0, 2, 2)
    with closing(InlinePool(TwoEpisodes(), str(tmp_path))) as pool:
        pool.reduce([WorkItem(name, (segment, segment)) for name in "ab"], Sums(), math.inf).result()
    (tmp_path / f".half{files.PARTIAL}").write_bytes(b"PAR1")
    rows = duckdb.sql(f"FROM '{tmp_path}/*.parquet' ORDER BY item, episode, step").fetchall()
    first = [(-1, None, 1, 0.0, False), (0, 1, 0, 0.5, True), (1, 0, 1, 0.0, False)]
    second = [(-1, None, 0, 0.0, False), (0, 0, SHAPE.end, -3.0, False)]
    assert [row[2:] for row in rows] == (first + second) * 4
    assert [row[0] for row in rows] == ["a"] * 10 + ["b"] * 10
    assert len({row[1] for row in rows}) == 8
    assert pyarrow.dataset.dataset(tmp_path).count_rows() == 20
    assert pyarrow.parquet.read_schema(tmp_path / "a.parquet").metadata[b"format_version"] == b"1"


def test_a_run_on_s3_that_is_stopped_and_resumed_on_ray_keeps_the_same_dataset(s3, tmp_path, monkeypatch):
    options = {"horizon": 4, "method": "paper", "window": 1, "episodes": 500, "iterations": 3, "keep_shards": True}
    calm = bc.learn("tiger", out=tmp_path, workers=0, **options)
    save = RunFolder.save_checkpoint

    def interrupted(folder, data):
        if len(files.names_in(f"{s3}/{SHARDS}")) > 1:
            raise KeyboardInterrupt
        save(folder, data)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "MIN_INTERVAL", 0)
        patch.setattr(checkpoints, "TIME_SHARE", math.inf)
        patch.setattr(RunFolder, "save_checkpoint", interrupted)
        bc.learn("tiger", out=s3, workers=0, **options)
    resumed = bc.resume(s3, workers=1)

    assert (resumed.value, resumed.steps) == (calm.value, calm.steps)
    assert files.read_file(f"{s3}/policy.zip") == (tmp_path / "policy.zip").read_bytes()
    system, path = files.resolve(f"{s3}/{SHARDS}")
    kept = pyarrow.dataset.dataset(path, filesystem=system).to_table()
    assert kept.equals(pyarrow.dataset.dataset(tmp_path / SHARDS).to_table())
    assert kept.num_rows == 4 * len(kept["episode"].unique()) > 0
