"""Kept episodes, on a disk and on S3."""

import numpy as np
import pytest

from basecamp_dist.loop import kept
from basecamp_dist.run.kept import KeptFiles
from storage import chunks, files
from storage.errors import InputError
from storage.run_folder import RunFolder
from workers.reducers.steps import Steps
from workers.shape import Shape

SHAPE = Shape(2, 2, 3, 1.0, parts=[0])


def episodes(first, count):
    """Each has four rows, whose rewards are its number."""
    numbers = np.repeat(np.arange(first, first + count, dtype=float), 4)
    return Steps(
        np.float32(numbers[:, None] * [1, 2]),
        numbers,
        np.tile(np.arange(4), count),
        numbers % 2 == 0,
        np.int64(numbers),
        np.int64(numbers) % 4,
    )


def test_the_cap_keeps_the_same_episodes_wherever_the_chunks_were_cut(location, monkeypatch):
    monkeypatch.setattr(kept, "MAX_ROWS", 22)
    folder = RunFolder(location)
    store = KeptFiles(folder, SHAPE)
    for first in range(0, 30, 3):
        store.batches += [episodes(first, 1), episodes(first + 1, 2)]
        names = store.save()
    again = KeptFiles(folder, SHAPE)
    assert again.load(names) == [] and len(names) == 2 and len(files.names_in(folder.locate("episodes"))) == 3
    for batches in again.batches, [episodes(0, 30)]:
        np.testing.assert_equal(kept.drawn(batches, SHAPE, np.inf, np.random.default_rng(0)), episodes(25, 5))


def test_a_draw_holds_whole_episodes_in_order():
    some = kept.drawn([episodes(0, 50)], SHAPE, 39, np.random.default_rng(0))
    assert some.step.tolist() == [0, 1, 2, 3] * 10 and (np.diff(some.rewards) >= 0).all() and some.rewards[-1] > 9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": np.zeros((8, 3), np.float32)}, "another problem"),
        ({"step": np.arange(8)}, "whole episodes"),
        ({"step": np.tile([1, 2, 3, 0], 2)}, "whole episodes"),
        ({"rewards": np.full(8, np.nan)}, "whole episodes"),
        ({"symbol": np.full(8, 4)}, "symbols of another problem"),
        ({"symbol": np.tile([0, -1], 4)}, "symbols of another problem"),
    ],
)
def test_a_chunk_with_a_true_checksum_is_still_checked(changes, message):
    with pytest.raises(chunks.DamagedChunk, match=message):
        chunks.unpack(*chunks.pack(episodes(0, 2)._replace(**changes), 1), SHAPE.row_size, SHAPE.horizon, SHAPE.symbols)


def test_a_checkpoint_cannot_name_a_file_elsewhere_and_a_newer_format_is_refused(tmp_path, monkeypatch):
    (tmp_path / "episodes").mkdir(), (tmp_path / "secret").touch()
    assert "is missing" in KeptFiles(RunFolder(tmp_path), SHAPE).load(["../secret"])[0]
    with monkeypatch.context() as patch:
        patch.setattr(chunks, "FORMAT_VERSION", 2)
        newer = chunks.pack(episodes(0, 2), 1)
    with pytest.raises(InputError, match="format version 2: upgrade"):
        chunks.unpack(*newer, SHAPE.row_size, SHAPE.horizon, SHAPE.symbols)
