"""Simulators through `learn` and the command line, played back in the real environment."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.problems.environments.tabular import make_env
from benchmarks.simulators import play_back
from examples import courier

CHECKOUT = Path(__file__).parents[2]


def assert_earns_its_value(result, totals):
    assert abs(totals.mean() - result.value) <= 4 * math.hypot(result.stderr, totals.std() / math.sqrt(len(totals)))


def basecamp(folder, *arguments):
    """As the console script runs: without the current folder on the path."""
    command = [sys.executable, "-P", "-m", "basecamp_dist", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"time_varying": True}, {"method": "paper", "window": 3, "episodes": 4000, "min_count": 1, "iterations": 2}],
)
def test_the_courier_remembers_the_label_from_reset(options, learn):
    kwargs = {"length": 1, "misread": 0.0}
    result = learn(courier.make_env, env_kwargs=kwargs, horizon=4, max_steps=200_000, **options)
    totals = play_back(bc.load_policy(result.run), courier.make_env(**kwargs), 200)
    assert totals.mean() == pytest.approx(result.value) and result.value > 0.95


def test_binned_cartpole_is_balanced_in_the_real_environment(learn):
    options = {"bins": "1,1,2,2:-1:1", "env_kwargs": {"max_episode_steps": 40}}
    result = learn("gym:CartPole-v1", max_steps=300_000, refit=False, **options)
    totals = play_back(result.policy, gym.make("CartPole-v1", max_episode_steps=40), 200)
    assert totals.mean() > 35  # random play earns 21
    assert_earns_its_value(result, totals)
    assert bc.evaluate(result.policy, "gym:CartPole-v1", episodes=200, **options).value > 35
    with pytest.raises(bc.InputError, match="does not number its observations"):
        bc.evaluate(result.policy, "gym:CartPole-v1", bins="1,1,2,2:-1:2")


def test_a_policy_learned_from_tables_earns_its_value_in_their_environment(learn):
    result = learn("tiger", horizon=5, discount=1, max_steps=3_000_000, refit=False)
    env, agent, totals = make_env("tiger", 5), result.policy.agent(), np.zeros(10_000)
    for episode in range(len(totals)):
        env.reset(seed=None if episode else 0)
        action = agent.reset()
        for _ in range(5):
            observation, reward, *_ = env.step(action)
            totals[episode] += reward
            action = agent.step(observation)
    assert result.value > 0
    assert_earns_its_value(result, totals)


@pytest.mark.slow
def test_a_users_module_fails_with_its_traceback_and_resumes_on_ray_to_the_inline_result(tmp_path, learn):
    source = Path(shutil.copy(courier.__file__, tmp_path / "mine.py"))
    sound = source.read_text()
    source.write_text(sound.replace("self.position + 1,", "self.postion + 1,"))
    command = ["learn", "mine:make_env", "--env-arg", "length=1", "--max-steps", 30_000, "--no-refit", "--json"]
    failed = basecamp(tmp_path, *command, "--out", "run", "--workers", 0)
    assert failed.returncode == 1
    assert "mine.py" in failed.stderr and "self.postion + 1" in failed.stderr and "AttributeError" in failed.stderr

    source.write_text(sound)
    resumed = basecamp(tmp_path, "resume", "run", "--workers", 2, "--json")
    assert resumed.returncode == 0, resumed.stderr
    inline = learn(courier.make_env, env_kwargs={"length": 1}, max_steps=30_000, refit=False)
    assert [json.loads(resumed.stdout)[key] for key in ("value", "steps")] == [inline.value, inline.steps]


def test_an_unplayable_space_is_refused_before_anything_is_made(tmp_path):
    done = basecamp(tmp_path, "learn", "tests.gym.environments:Scripted", "--env-arg", "actions=3")
    assert done.returncode == 2 and "is not a space" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())
