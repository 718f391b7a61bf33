import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from storage.shards import Block, DamagedShard, read_shard, write_shard


def blocks():
    rng = np.random.default_rng(0)
    for i, (rows, episodes) in enumerate([(4, 7), (2, 3)]):
        codes, rewards = rng.integers(2 + i, size=(2, rows, episodes), dtype=np.uint8)
        yield Block(codes, rewards, rng.normal(size=2 + i), i - 1, 7 * i, 5, 30)


def test_blocks_come_back_as_written(tmp_path):
    shard = write_shard(tmp_path / "shard", blocks())
    assert shard.steps == 60
    for read, written in zip(read_shard(shard), blocks(), strict=True):
        assert all(np.array_equal(value, vars(written)[name]) for name, value in vars(read).items())


def test_blocks_that_are_read_cannot_be_changed_and_need_no_pandas(tmp_path):
    (block, _) = read_shard(write_shard(tmp_path / "shard", blocks()))
    assert not (block.codes.flags.writeable or block.rewards.flags.writeable or block.levels.flags.writeable)
    code = (
        "import sys, pathlib, numpy as np; from storage.shards import *; cells = np.zeros((2, 3), np.uint8)\n"
        "block = Block(cells, cells, np.zeros(1), -1, 0, 0, 3, parts=np.ones((6, 2), np.float32))\n"
        "print(read_shard(write_shard(pathlib.Path(sys.argv[1]), [block]))[0].parts.sum(), 'pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "other"], text=True) == "12.0 False\n"


def test_the_file_is_plain_arrow_with_the_documented_schema(tmp_path):
    schema = pa.ipc.open_stream(write_shard(tmp_path / "shard", blocks()).path).read_all().schema
    assert schema.types == [pa.uint8(), pa.dictionary(pa.uint8(), pa.float64())]
    assert schema.names == ["code", "reward"] and schema.metadata == {b"format_version": b"2"}


def test_any_damage_is_detected(tmp_path):
    shard = write_shard(tmp_path / "shard", blocks())
    path, whole = Path(shard.path), Path(shard.path).read_bytes()
    flips = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(0, len(whole), 13)]
    for damaged in [b"", whole[:-1], whole + b"\0", *flips]:
        path.write_bytes(damaged)
        with pytest.raises(DamagedShard):
            read_shard(shard)
    path.unlink()
    with pytest.raises(DamagedShard):
        read_shard(shard)


def test_a_file_that_vanishes_before_its_receipt_counts_as_damaged(tmp_path):
    def deleting():
        yield from blocks()
        (tmp_path / "shard").unlink()

    shard = write_shard(tmp_path / "shard", deleting())
    with pytest.raises(DamagedShard):
        read_shard(shard)
