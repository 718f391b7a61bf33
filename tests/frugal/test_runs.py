"""Whole runs on a small budget of dear steps."""

import json
import re
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pyarrow as pa
import pytest

import basecamp_dist as bc
from basecamp_dist.learners.network import imagination
from benchmarks import slow
from tests.actions.plants import CrewedAndMasked, Lamps, Strict
from tests.trees.test_runs import play

DEAR = {"step_seconds": None}  # It follows from --max-steps or is measured, as it is for a user.


class Counted(gym.Wrapper):
    def __init__(self, make, steps):
        super().__init__(make())
        self.steps = steps

    def step(self, action):
        self.steps.append(1)
        return super().step(action)


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(imagination, "DEFAULTS", replace(imagination.DEFAULTS, updates=20, rounds=3, round_steps=300))


def kept_rows(run):
    return pa.concat_tables(pa.ipc.open_file(path).read_all() for path in sorted(Path(run, "episodes").iterdir()))


def test_a_few_hundred_episodes_are_enough_and_all_but_the_final_evaluations_are_kept(learn, monkeypatch):
    monkeypatch.setattr(imagination, "DEFAULTS", replace(imagination.DEFAULTS, updates=400, rounds=15, round_steps=600))
    steps = []
    result = learn(lambda: Counted(Lamps, steps), horizon=6, max_steps=1500, step_seconds=0.001)
    assert result.steps < len(steps) <= 1500
    assert play(result.policy.agent(), Lamps(), 100).mean() > 4.5  # Random play earns 2.5, and the best 5.
    kept, raced = kept_rows(result.run), json.loads(Path(result.run, "metrics.json").read_text())["iterations"][-1]
    assert raced["steps"] <= np.count_nonzero(kept["step"]) <= result.steps - 6 * result.episodes
    assert kept.schema.metadata == {b"format_version": b"1"}


@pytest.mark.parametrize(("make", "options"), [(Strict, {}), (CrewedAndMasked, {"masks": True, "max_active": 2})])
def test_any_space_of_actions_and_missing_readings_can_be_modelled(learn, hasty, make, options):
    result = learn(make, max_steps=1000, **DEAR, **options)
    turns = json.loads(Path(result.run, "metrics.json").read_text())["iterations"]
    likelihoods = [row["world_model"]["likelihood"] for row in turns if "world_model" in row]
    assert likelihoods and None not in likelihoods


def test_a_stopped_run_resumes_to_the_same_policy_and_outlives_the_loss_of_chunks(
    learn, hasty, tmp_path, stopped_after
):
    whole = learn(Lamps, max_steps=2000, **DEAR)
    with stopped_after("world_model", 3):
        learn(Lamps, max_steps=2000, **DEAR)
    damaged = shutil.copytree(tmp_path / "run-1", tmp_path / "damaged")
    resumed = bc.resume(tmp_path / "run-1", workers=2)
    assert (resumed.value, resumed.steps, resumed.warnings) == (whole.value, whole.steps, whole.warnings)
    assert Path(resumed.run, "policy.zip").read_bytes() == Path(whole.run, "policy.zip").read_bytes()
    assert kept_rows(resumed.run) == kept_rows(whole.run)

    missing, cut, *_ = sorted((damaged / "episodes").iterdir())
    missing.unlink(), cut.write_bytes(cut.read_bytes()[:-9])
    warnings = " ".join(bc.resume(damaged, workers=0).warnings)
    assert f"{missing} is missing" in warnings and f"{cut} does not match its checksum" in warnings


@pytest.mark.parametrize(("problem", "horizon"), [(Lamps, 6), ("tiger", 30)])
def test_too_small_a_budget_is_refused_with_the_least_that_does(learn, hasty, tmp_path, problem, horizon):
    with pytest.raises(bc.InputError, match="--max-steps 20 is too few") as refusal:
        learn(problem, horizon=horizon, max_steps=20, **DEAR)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(bc.InputError, match=f"at least {least}"):
        learn(problem, horizon=horizon, max_steps=least - 1, **DEAR)
    assert not list(tmp_path.iterdir())
    result = learn(problem, horizon=horizon, max_steps=least, **DEAR)
    assert result.steps <= least < 6 * horizon and result.episodes >= 4


def test_the_cost_of_a_step_follows_from_a_budget_or_is_measured(learn):
    short = {"iterations": 1, "episodes": 2, "horizon": 3}
    assert learn("tiger", max_steps=30_000, **DEAR, **short).step_seconds == 0.002
    quick = learn("tiger", **DEAR, **short)
    assert quick.step_seconds == 1e-4 and not Path(quick.run, "episodes").exists()
    waiting = learn(partial(slow.tiger, 0.001), max_steps=300, time_limit=600, **DEAR, **short)
    assert waiting.step_seconds >= 0.001 and kept_rows(waiting.run).num_rows
    assert json.loads(Path(waiting.run, "run.json").read_text())["settings"]["step_seconds"] == waiting.step_seconds


def test_the_hidden_state_model_learns_from_kept_episodes_and_resumes_with_them(learn, tmp_path, stopped_after):
    tiger, options = partial(slow.tiger, 0), {"max_steps": 12_000, **DEAR}
    whole = learn(tiger, **options)
    assert whole.policy_kind == "belief" and bc.evaluate(whole.run, tiger, episodes=500).value > 0
    with stopped_after("refit", 3):
        learn(tiger, **options)
    resumed = bc.resume(tmp_path / "run-1", problem=tiger, workers=0)
    assert (resumed.value, resumed.steps) == (whole.value, whole.steps)
