import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.run import checkpoints
from basecamp_dist.run.cluster import Placement, auto_width
from basecamp_dist.run.progress import Progress
from storage import lease
from tests.plain import exact_value

QUICK = {"horizon": 8, "iterations": 5}


def test_an_agent_earns_the_reported_value_in_a_plain_loop(learn):
    result, rng, returns = learn("tiger", refit=False, **QUICK), np.random.default_rng(0), []
    agent = bc.load_policy(result.run).agent()
    for _ in range(3000):
        action, tiger, total = agent.reset(), rng.integers(2), 0.0
        for step in range(8):
            if action == 0:
                reward, heard = -1, tiger if rng.random() < 0.85 else 1 - tiger
            else:
                reward, heard, tiger = -100 if action - 1 == tiger else 10, rng.integers(2), rng.integers(2)
            total, action = total + 0.95**step * reward, agent.step(heard)
        returns.append(total)
    assert np.mean(returns) == pytest.approx(result.value, abs=4 * np.std(returns) / 3000**0.5)
    assert result.value > 2


def test_an_agent_names_its_misuse(learn):
    agent = learn("tiger", horizon=3, iterations=1).policy.agent()
    with pytest.raises(bc.InputError, match="reset"):
        agent.step(0)
    agent.reset()
    for outside in (2, -1, "left"):
        with pytest.raises(bc.InputError, match="outside"):
            agent.step(outside)


def test_evaluate_agrees_with_the_exact_value_and_checks_the_problem(learn, tmp_path):
    policy = learn("tiger", refit=False, **QUICK).policy
    policy.save(tmp_path / "copy.zip")
    found = bc.evaluate(tmp_path / "copy.zip", "tiger", episodes=50_000, seed=3)
    assert found.episodes == 50_000 and found.value == pytest.approx(exact_value("tiger", policy), abs=4 * found.stderr)
    assert (
        found == bc.evaluate(policy, "tiger", episodes=50_000, seed=3) != bc.evaluate(policy, "tiger", episodes=50_000)
    )
    with pytest.raises(bc.InputError, match="3 actions and 2 observations, but chain is .* 30 observations"):
        bc.evaluate(policy, "chain")


def test_a_damaged_policy_is_refused(learn, tmp_path):
    policy = learn("tiger", horizon=3, iterations=2, refit=False).policy
    policy.save(tmp_path / "whole.zip")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "whole.zip").read_bytes()[:-30])
    with pytest.raises(bc.InputError, match="damaged"):
        bc.load_policy(tmp_path / "cut.zip")
    policy.controller.successor[0, 0] = 60_000
    with pytest.raises(bc.InputError, match="cannot be saved.*successor holds 60000"):
        policy.save(tmp_path / "astray.zip")


def test_a_seed_decides_the_policy(learn):
    runs = [learn("tiger", seed=seed, **QUICK) for seed in (1, 1, 2)]
    first, again, _ = (Path(run.run, "policy.zip").read_bytes() for run in runs)
    assert first == again and runs[0].value == runs[1].value != runs[2].value


def test_width_multiplies_the_batches_and_the_models_that_are_planned_on(learn, monkeypatch):
    monkeypatch.setattr("basecamp_dist.api.auto_width", lambda placement: 2)
    narrow, wide = (learn("tiger", horizon=5, iterations=2, width=width) for width in (1, "auto"))
    rows = [json.loads(Path(each.run, "metrics.json").read_text())["iterations"] for each in (narrow, wide)]
    assert (narrow.width, bc.resume(wide.run).width) == (1, 2) and rows[1][0]["episodes"] == 2 * rows[0][0]["episodes"]
    assert [sum(each["kind"] == "belief" for each in own[1]["candidates"]) for own in rows] == [1, 2]
    assert [auto_width(Placement(workers)) for workers in (0, 2, 24)] == [1, 1, 12]


def test_a_slow_simulators_first_iteration_is_a_few_dozen_episodes(learn):
    run = learn("gym:FrozenLake-v1", max_steps=40_000, method="pooled", refit=False).run
    rows = json.loads(Path(run, "metrics.json").read_text())["iterations"]
    assert rows[0]["episodes"] <= 64 and rows[0]["steps"] < 2000


def test_a_run_is_never_overwritten_and_holds_no_pickle(learn):
    run = Path(learn("tiger", **QUICK).run)
    before = {path.name: path.read_bytes() for path in run.iterdir()}
    with pytest.raises(bc.InputError, match="already holds a run"):
        learn("tiger", out=run)
    assert before == {path.name: path.read_bytes() for path in run.iterdir()}
    for archive in map(zipfile.ZipFile, run.glob("*.zip")):
        for name in archive.namelist():
            json.load(archive.open(name)) if name.endswith(".json") else np.load(archive.open(name), allow_pickle=False)
    assert all(json.loads(data)["format_version"] == 1 for name, data in before.items() if name.endswith(".json"))


@pytest.mark.parametrize("method", ["paper", "layered", "pooled"])
@pytest.mark.parametrize("most", [2000, 30_000, 1_000_000])
def test_max_steps_bounds_a_run_that_still_returns_a_policy(learn, method, most):
    result = learn("tiger", horizon=10, method=method, max_steps=most)
    assert most / 20 < result.steps <= most and result.episodes >= 16
    assert result.policy.agent().reset() in range(3)


def test_max_steps_is_used_up_where_episodes_end_early(learn):
    assert 20_000 < learn("gym:Blackjack-v1", max_steps=30_000, refit=False).steps <= 30_000


@pytest.mark.parametrize("problem", ["tiger", "lock"])
def test_a_time_limit_that_allows_nothing_still_returns_a_policy(learn, problem):
    result = learn(problem, time_limit=1e-3)
    assert result.limit == "time" and "before its first iteration" in result.warnings[0]
    assert result.policy.agent().reset() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "--method must be one of"),
        ({"window": 0}, "--window must be a whole number"),
        ({"episodes": 1.5}, "--episodes must be a whole number"),
        ({"seed": -1}, "--seed"),
        ({"beta": 1}, "--beta"),
        ({"time_limit": float("nan")}, "--time-limit"),
        ({"width": "wide"}, "--width must be auto, or a whole number"),
        ({"workers": -1}, "--workers"),
        ({"address": "auto"}, "cannot go with --address"),
        ({"max_steps": 50}, "give at least 500$"),
        ({"step_seconds": 0}, "--step-seconds must be a number above 0"),
        ({"time_varying": True, "method": "pooled"}, "does not change with time"),
        ({"method": "paper", "window": 20, "episodes": 10**9}, r"would need an estimated .* GB"),
        ({"method": "layered", "window": 40, "episodes": 10}, "longest window for this problem is 22"),
        ({"episodes": 10**15}, "would need an estimated"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_made(learn, tmp_path, options, message):
    with pytest.raises(bc.InputError, match=message):
        learn("tiger", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        ("lock", {"horizon": 40, "method": "paper", "episodes": 300, "iterations": 3}),
        ("lock", {"horizon": 7, "iterations": 3}),
        ("lock", {"horizon": 200, "episodes": 100, "iterations": 1}),  # more layers between pauses than at once
        ("tiger", {"horizon": 6, "iterations": 6}),
        ("gym:FrozenLake-v1", {"episodes": 200, "iterations": 3, "refit": False}),
    ],
)
def test_a_run_resumes_from_any_checkpoint_to_the_same_result(learn, tmp_path, monkeypatch, problem, options):
    monkeypatch.setattr(checkpoints, "MIN_INTERVAL", 0)
    monkeypatch.setattr(checkpoints, "TIME_SHARE", float("inf"))
    copies = []

    def copy_the_run(*_):
        copies.append(
            shutil.copytree(tmp_path / "run-0", tmp_path / f"copy-{len(copies)}", ignore=lambda *_: [lease.NAME])
        )

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", copy_the_run)
        whole = learn(problem, **options)
    assert len(copies) >= 4
    for copy in copies[:: len(copies) // 4]:
        resumed = bc.resume(copy, workers=0)
        assert (resumed.value, resumed.steps) == (whole.value, whole.steps)
        assert (copy / "policy.zip").read_bytes() == Path(whole.run, "policy.zip").read_bytes()
    assert bc.resume(whole.run) == whole


def test_loading_a_policy_imports_no_ray(learn):
    run = learn("tiger", **QUICK).run
    code = f"import sys, basecamp_dist as bc; bc.load_policy({run!r}).agent().reset(); print('ray' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_every_public_name_resolves():
    assert all(getattr(bc, name).__name__ == name for name in bc.__all__)
