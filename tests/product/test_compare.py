"""The comparison's own logic, on a stand-in for the package: a real snapshot would have to compile every kernel."""

import sys

import pytest

from benchmarks import compare
from benchmarks.snapshots import snapshot

PACKAGE = """
from types import SimpleNamespace
from basecamp_dist.tuned import SKILL

def learn(problem, *, workers, out, horizon, max_steps, seed, log):
    print("noise")
    with open(log, "a") as file:
        print(SKILL, file=file)
    return SimpleNamespace(policy=SKILL * [1, 0.5, 2][seed], steps=max_steps)

def evaluate(policy, problem, episodes):
    return SimpleNamespace(value=policy)
"""


@pytest.fixture
def checkout(tmp_path):
    package = tmp_path / "checkout" / "basecamp_dist"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text(PACKAGE)
    (package / "tuned.py").write_text("SKILL = (\n    0.6\n)\n")
    return package.parent


@pytest.fixture
def command(checkout, tmp_path, monkeypatch, capsys):
    def run(*flags):
        """The exit status, the lines printed, and the runs made so far."""
        log = tmp_path / "log"
        fixed = ["--only", "chain", "--jobs", "1", "--cache", str(tmp_path / "cache"), "--option", f"log={log}"]
        monkeypatch.setattr(sys, "argv", ["compare", str(checkout), *fixed, *flags])
        with pytest.raises(SystemExit) as ended:
            compare.main()
        return ended.value.code, capsys.readouterr().out.splitlines(), log.read_text().split()

    return run


def test_a_constant_is_ablated_and_only_what_changed_runs_again(command, checkout):
    assert command()[2] == ["0.6"] * 3
    status, lines, runs = command("--set", "basecamp_dist.tuned.SKILL=1.5")
    _, a, b, gain = (part.split() for part in lines[1].split("|"))
    assert (status, a[:3], b[:3], gain) == (0, ["0.6", "20.0%", "30.0%"], ["1.5", "50.0%", "75.0%"], ["+30.0%"])
    assert lines[-2:] == ["B is better by over 1% on 1 of 1: chain", "B is worse by over 1% on 0 of 1: none"]
    assert runs == ["0.6"] * 3 + ["1.5"] * 3
    (checkout / "basecamp_dist" / "tuned.py").write_text("SKILL = 0.7\n")
    assert command("--seeds", "0")[2][6:] == ["0.7"]


def test_a_failed_run_is_reported_and_the_next_is_made(command):
    status, lines, runs = command("--seeds", "9", "0")
    assert (status, lines[1].split(), len(runs)) == (1, ["chain", "FAILED", "on", "A"], 2)


def test_a_constant_can_be_set_only_where_it_is_assigned(checkout, tmp_path):
    with pytest.raises(SystemExit, match="that the module itself assigns"):
        snapshot(str(checkout), ["basecamp_dist.SKILL=1"], tmp_path / "trees")


def test_kernels_are_inherited_unless_something_that_they_import_changed(checkout, tmp_path):
    (checkout / "basecamp_dist" / "caller.py").write_text("from basecamp_dist import learn\n")
    (checkout / "basecamp_dist" / "apart.py").write_text("")
    compiled = snapshot(str(checkout), [], tmp_path / "trees") / "basecamp_dist" / "__pycache__"
    compiled.mkdir()
    for module in ("caller", "apart"):
        (compiled / f"{module}.roll-1.nbi").touch()
    changed = snapshot(str(checkout), ["basecamp_dist.tuned.SKILL=1"], tmp_path / "trees")
    assert [path.name for path in changed.rglob("*.nbi")] == ["apart.roll-1.nbi"]
