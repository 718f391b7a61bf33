"""Files that we did not write get one message that names the cause."""

import json
import os
import shutil
import subprocess
import sys
import tracemalloc
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.run.files import RunFiles
from storage import records
from storage.run_folder import RunFolder
from storage.schemas.policy import CAP
from tests.storage.fuzz import SPACES, STORED, discrete, rezipped


def put(tree, path, value):
    """A function for a value is given the old one."""
    *before, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in before:
        tree = getattr(tree, "fields", tree)[key]
    holder = getattr(tree, "fields", tree)
    holder[last] = value(holder[last]) if callable(value) else value


def filled(value):
    return lambda array: np.full_like(array, value)


def nested(depth):
    return [nested(depth - 1)] if depth else []


def edited_zip(source, destination, changes):
    tree, version = records.unpack(source.read_bytes(), 999, CAP)
    for path, value in changes.items():
        put(tree, path, value)
    destination.write_bytes(records.pack(tree, version, CAP))
    return destination


NARROW = {"type": "bins", "size": 16, "low": 0, "high": 5e-324, "clip": True}


@pytest.mark.parametrize(
    ("run", "changes", "cause"),
    [
        ("pooled", {"controller.offsets": filled(2**62), "controller.bases": filled(2**62)}, "offsets holds 4611"),
        ("paper", {"controller.bases": filled(1)}, "past the end"),
        ("pooled", {"controller.successor": lambda table: table[:, 1:]}, "'symbols' must have length 6"),
        ("pooled", {"controller.actions": filled(3)}, "actions holds 3"),
        ("pooled", {"controller.starts": lambda starts: starts.astype(float)}, "starts is an array .1. of float64"),
        ("pooled", {"kind": "belief"}, "has a WindowController"),
        ("pooled", {"shape.discount": np.nan}, "discount is nan"),
        ("pooled", {"controller": records.Record("Popen", {})}, "controller is a 'Popen'"),
        ("pooled", {"controller.more": 1}, "needs a newer.*'more'"),
        ("belief", {"controller.stages": lambda stages: stages + 1}, "no set of plans"),
        ("belief", {"controller.edges": lambda edges: edges * 2}, "edges that do not rise"),
        ("belief", {"controller.actions": filled(-1)}, "actions holds -1"),
        ("belief", {"controller.values": filled(np.inf)}, "values holds inf"),
        ("belief", {"controller.start": filled(np.nan)}, "start holds nan"),
        ("belief", {"controller.start": filled(0)}, "does not add up"),
        ("belief", {"controller.transition": lambda table: table[..., 1:]}, "transition has shape"),
        ("pooled", {"vocabulary.observations": 3}, "observations has 3 values, but the problem has 2"),
        ("gym", {"vocabulary": {"kind": "tabular", "actions": 4, "observations": 17}}, "another kind of problem"),
        ("gym", {"vocabulary.notes": nested(50)}, "nested more than"),
        ("gym", {"vocabulary.actions.type": "graph"}, "needs a newer.*'graph'"),
        ("gym", {"vocabulary.actions": SPACES["actions"] | {"dtype": "V1000000000"}}, "actions.dtype is"),
        ("gym", {"vocabulary.actions": SPACES["actions"] | {"parts": [discrete(2, 127)] * 2}}, "int8 cannot hold"),
        ("gym", {"vocabulary.actions": SPACES["actions"] | {"shape": [3]}}, "one part for each cell"),
        ("gym", {"vocabulary.observations": NARROW}, "cannot be cut into bins"),
    ],
)
def test_a_crafted_policy_is_refused(run, changes, cause, tmp_path):
    with pytest.raises(bc.InputError, match=cause):
        bc.load_policy(edited_zip(STORED / run / "policy.zip", tmp_path / "policy.zip", changes))


def test_a_document_nested_past_the_stack_is_refused(tmp_path):
    data = rezipped((STORED / "gym" / "policy.zip").read_bytes(), records.DOCUMENT, lambda _: "[" * 200_000)
    (tmp_path / "policy.zip").write_bytes(data)
    with pytest.raises(bc.InputError, match="nested too deeply"):
        bc.load_policy(tmp_path)


@pytest.mark.parametrize("tree", [np.zeros(2**23, np.uint8), "x" * 2**23], ids=["array", "document"])
def test_a_bomb_is_refused_before_it_is_unpacked(tree):
    data = records.pack(tree, 1, CAP, compress=True)
    tracemalloc.start()
    with pytest.raises(records.TooLarge, match="the limit is 4,194,304"):
        records.unpack(data, 1, 2**22 if isinstance(tree, np.ndarray) else 2**22 * records.JSON_SHARE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**21


def test_a_zip_of_very_many_members_is_refused():
    with zipfile.ZipFile(buffer := BytesIO(), "w") as archive:
        for number in range(65):
            archive.writestr(str(number), "")
    with pytest.raises(records.TooLarge, match="more than 64 members"):
        records.unpack(buffer.getvalue(), 1, 64 * records.MEMBER_COST)


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED / "pooled", tmp_path / "run")


@pytest.mark.parametrize("name", ["policy.zip", "model.zip", "run.json"])
def test_a_huge_file_or_a_device_is_not_read(run, name):
    os.truncate(run / name, 2**32 + 1)  # a hole, which takes no space
    with pytest.raises(bc.InputError, match=f"{name} is too large"):
        bc.report(run)
    (run / name).unlink()
    (run / name).symlink_to(os.devnull)
    with pytest.raises(bc.InputError, match=f"{name} is not a regular file"):
        bc.report(run)


def edit_json(path, changes):
    document = json.loads(path.read_text())
    for where, value in changes.items():
        put(document, where, value)
    path.write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("run.json", {"problem.shape.horizon": 10**12}, "problem.shape.horizon is 1000000000000"),
        ("run.json", {"problem.vocabulary.actions": ["one"]}, "has 1 values, but the problem has 3"),
        ("run.json", {"settings": {}}, "settings lacks 'method'"),
        ("result.json", {"value": "high"}, "value is 'high', but must be a number"),
        ("result.json", {"notes": nested(50)}, "nested more than"),
        ("metrics.json", {"iterations.0.best.size": None}, r"iterations\[0\].best.size is None"),
    ],
)
def test_a_runs_json_is_checked(run, name, changes, cause):
    edit_json(run / name, changes)
    with pytest.raises(bc.InputError, match=f"{name} is damaged.*{cause}"):
        bc.report(run)


def test_keys_from_a_later_release_are_passed_over(run):
    files = RunFiles(RunFolder.open(run))
    before = files.settings(), files.shape(), files.result()
    edit_json(run / "run.json", {"later": 1, "settings.later": 1, "problem.shape.later": 1})
    edit_json(run / "result.json", {"later": [1]})
    edit_json(run / "metrics.json", {"iterations.0.later": 1})
    assert (files.settings(), files.shape(), files.result()) == before
    assert files.read("metrics.json")["iterations"][0]["later"] == 1


def test_fuzzed_policies_are_refused_or_play():
    command = [sys.executable, "-m", "tests.storage.fuzz", "0", "500"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    outcomes = json.loads(done.stdout)
    assert outcomes["refused"] > 300 and outcomes["played"] > 30
