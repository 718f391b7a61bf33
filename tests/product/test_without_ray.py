"""Where Ray is missing or broken, every command runs in one process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import basecamp_dist as bc
from basecamp_dist.reporting.stress import ladder
from basecamp_dist.run.cluster import Placement, auto_width, workers_on_this_system

ROOT = Path(__file__).parents[2]
NOTICE = "Workers need Ray, which is not installed, so this runs as with --workers 0"


@pytest.fixture
def no_ray(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)


def test_the_commands_need_no_ray_and_say_so_once(tmp_path):
    (tmp_path / "ray.py").write_text("raise ModuleNotFoundError('no Ray here', name='ray')")
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tmp_path, ROOT]))}

    def notices(command):
        words = [sys.executable, "-m", "basecamp_dist", *command.split()]
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr.count(NOTICE)

    assert notices("learn tiger --horizon 5 --iterations 2 --no-refit --width auto --out run") == 1
    assert json.loads((tmp_path / "run" / "result.json").read_text())["width"] == 1
    assert notices("evaluate run tiger --episodes 100") == 0  # It uses no workers unless it is asked to.
    assert notices("export run --out shipped.py") == notices("report run") == 0


@pytest.mark.parametrize("asked", [{"workers": 2}, {"address": "auto"}])
def test_asking_for_workers_is_one_error_before_anything_is_written(no_ray, tmp_path, asked):
    with pytest.raises(bc.InputError, match="Workers need Ray, which is not installed: give --workers 0"):
        bc.learn("tiger", out=tmp_path / "run", **asked)
    assert not (tmp_path / "run").exists()


def test_the_stress_test_gives_one_notice_for_all_its_runs(no_ray, monkeypatch, caplog):
    monkeypatch.setattr(ladder, "_in_new_process", lambda requests: {"limit": None, "used": requests[0]["workers"]})
    assert [row["used"] for row in ladder.climb([2, 3], 0, None, None, None)] == [0] * 4
    assert caplog.messages == [NOTICE] and auto_width(Placement()) == 1


def test_a_ray_that_fails_to_load_is_named_with_its_reason(tmp_path, monkeypatch, caplog):
    (tmp_path / "ray.py").write_text("raise ImportError('wrong architecture')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    assert workers_on_this_system(None, None) == 0 and "cannot be imported (wrong architecture)" in caplog.text
