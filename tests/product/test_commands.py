import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from basecamp_dist.commands.options import keywords

QUICK = "--horizon 5 --iterations 3 --no-refit --workers 0"


def basecamp(words, folder):
    command = [sys.executable, "-m", "basecamp_dist", *words.split()]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_learn_resume_and_evaluate_each_print_one_json_object(tmp_path):
    learned = basecamp(f"learn tiger {QUICK} --episodes 2e4 --json", tmp_path)
    result = json.loads(learned.stdout)
    assert result.keys() >= {"value", "stderr", "ci_low", "ci_high", "steps", "seconds", "method", "run", "policy"}
    assert result["ci_low"] <= result["value"] <= result["ci_high"]
    assert Path(result["run"]).parent == tmp_path / "runs" and Path(result["policy"]).is_file()
    assert "iteration   3" in learned.stderr and "\x1b" not in learned.stderr
    assert json.loads(basecamp(f"resume {result['run']} --json", tmp_path).stdout) == result
    evaluated = json.loads(basecamp(f"evaluate {result['policy']} tiger --episodes 999 --json", tmp_path).stdout)
    assert evaluated.keys() >= {"value", "stderr", "ci_low", "ci_high", "episodes", "failures"}
    assert evaluated["worst_5_percent"] <= evaluated["value"] and evaluated["gain"] is None
    assert evaluated["episodes"] == 999


def test_what_a_factory_prints_stays_off_stdout(tmp_path):
    (tmp_path / "chatty.py").write_text(
        "import os\nfrom basecamp_dist.problems.models.builtin import tiger\n"
        "def make(word):\n    print(word)\n    os.write(1, b'raw')\n    return tiger()\n"
    )
    done = basecamp(f"learn chatty:make --env-arg word=hello {QUICK} --json", tmp_path)
    assert json.loads(done.stdout)["method"] == "pooled" and "hello" in done.stderr and "raw" in done.stderr


def test_true_false_and_null_are_read_in_any_case():
    found = keywords(["a=FALSE", "b=tRue", "c=NULL", 'd=[FALSE, "FALSE"]', "e=FALSEHOOD", "f=(1, None)"])
    assert found == {"a": False, "b": True, "c": None, "d": [False, "FALSE"], "e": "FALSEHOOD", "f": (1, None)}


def test_inspect(tmp_path):
    found = json.loads(basecamp("inspect tiger --horizon 1 --json", tmp_path).stdout)
    assert found.keys() >= {"gamma_low", "gamma_high"}
    assert [found[key] for key in ("states", "actions", "observations", "discount")] == [2, 3, 2, 0.95]
    assert found["random_value"] == pytest.approx(-91 / 3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("learn tigger", "did you mean 'tiger'"),
        ("learn tiger --episodes 1.5", "--episodes"),
        ("learn tiger --env-arg loose", "KEY=VALUE"),
        ("resume nowhere", "is not a run"),
        ("evaluate . tiger", "holds no policy.zip"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, words, message):
    done = basecamp(words, tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("name", ["workers.py", "storage/__init__.py"])
def test_a_module_that_hides_one_of_ours_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    done = basecamp("learn tiger", tmp_path)
    assert done.returncode == 2 and str(tmp_path / name) in done.stderr


def test_help_imports_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "basecamp_dist", "learn", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "typer" in imported and not imported & {"numpy", "numba", "ray", "pyarrow", "scipy"}
