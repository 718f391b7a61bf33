from dataclasses import asdict, dataclass, replace
from pathlib import Path

import pytest

import basecamp_dist as bc
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.run.checkpoints import CLASSES
from basecamp_dist.run.files import RunFiles
from storage.records import records_in
from storage.run_folder import RunFolder
from storage.schemas.checkpoint import CHECKPOINT
from storage.schemas.formats import Format
from storage.schemas.language import Kind
from storage.schemas.policy import sizes_of
from workers.policies.uniform import UniformController

STORED = Path(__file__).parents[1] / "stored" / "1"


@dataclass(frozen=True)
class Old:
    metres: int


@dataclass(frozen=True)
class New:
    centimetres: int
    label: str = ""


def to_centimetres(tree):
    for record in records_in(tree, "Length"):
        record.fields["centimetres"] = 100 * record.fields.pop("metres")
    return tree


def labelled(tree):
    for record in records_in(tree, "Length"):
        record.fields["label"] = f"{record.fields['centimetres']} cm"
    return tree


FIRST = Format("list", [Kind("Length", {"metres": int})], 2**20)
THIRD = Format("list", [Kind("Length", {"centimetres": int, "label": str})], 2**20, False, (to_centimetres, labelled))


def test_migrations_run_in_order_from_the_files_version_and_keep_what_is_shared():
    old = FIRST.dump([Old(2)] * 2, {"Length": Old})
    first, second = lengths = THIRD.load(old, {"Length": New}, "it")
    assert first is second
    assert asdict(first) == {"centimetres": 200, "label": "200 cm"}
    new = THIRD.dump(lengths, {"Length": New})
    assert THIRD.load(new, {"Length": New}, "it") == lengths
    with pytest.raises(bc.InputError, match="needs a newer.*version 3"):
        FIRST.load(new, {"Length": Old}, "it")


def test_a_class_that_has_left_its_schema_is_not_written():
    with pytest.raises(bc.InputError, match="cannot be saved.*'centimetres'"):
        FIRST.dump([New(1)], {"Length": New})


@pytest.mark.parametrize("name", ["belief", "layered", "paper"])
def test_a_released_checkpoint_can_be_written_again_with_random_play_as_its_best(name):
    files = RunFiles(RunFolder.open(STORED / f"{name}-unfinished"))
    sizes = sizes_of(asdict(files.shape()))
    state = CHECKPOINT.load(files.folder.load_checkpoint(), CLASSES, name, sizes)
    random_play = Candidate(UniformController(), None, 0)
    state.selection.best = replace(state.selection.best, candidate=random_play)
    again = CHECKPOINT.load(CHECKPOINT.dump(state, CLASSES, sizes), CLASSES, name, sizes)
    assert again.selection.best.candidate.controller == UniformController()
    assert again.history == state.history


def test_random_play_is_stored_as_a_policy(tmp_path):
    replace(bc.load_policy(STORED / "gym"), kind="random", controller=UniformController()).save(tmp_path / "p.zip")
    agent = bc.load_policy(tmp_path / "p.zip").agent(seed=0)
    assert {agent.reset(0), *map(agent.step, [0] * 50)} == {0, 1, 2, 3}
