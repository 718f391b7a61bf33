"""The calibration benchmark's true values, against plain play."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.analysis.exact import random_value
from basecamp_dist.problems.models.builtin import lock, tiger
from benchmarks import calibration
from benchmarks.habits import PrivateDice, Quarry, Truth, WeatherLog


def scripted(choose, horizon=None):
    """A policy that plays choose(observations so far, generator)."""

    def agent(seed):
        rng, seen = np.random.default_rng(seed), []

        def reset(observation=None):
            seen.clear()
            return choose(seen, rng)

        def step(observation):
            seen.append(observation)
            return choose(seen, rng)

        return SimpleNamespace(reset=reset, step=step)

    return SimpleNamespace(agent=agent, horizon=horizon)


def played(env, policy, episodes):
    agent, returns = policy.agent(seed=1), np.zeros(episodes)
    for episode in range(episodes):
        action = agent.reset(env.reset(seed=episode)[0])
        for _ in range(getattr(env, "max_episode_steps", 1000)):
            observation, reward, over, cut, _ = env.step(action)
            returns[episode] += reward
            if over or cut:
                break
            action = agent.step(observation)
    return returns


@pytest.mark.parametrize(("habit", "episodes"), [(PrivateDice, 500), (WeatherLog, WeatherLog.DAYS), (Quarry, 2)])
def test_a_habits_truth_is_what_one_copy_pays_in_the_long_run(habit, episodes):
    policy = scripted(lambda seen, _: int(len(seen) % 3 > 0))
    returns = played(habit(), policy, episodes)
    assert habit.truth(policy) == pytest.approx((returns.mean(), 0), abs=4 * returns.std() / episodes**0.5 + 1e-9)


def test_the_truth_of_a_policy_that_draws_comes_with_its_error():
    coin = scripted(lambda _, rng: int(rng.random() < 0.5), 3)
    for truth, exact in [
        (Quarry.truth(coin), 130 * (0.1 - 3) / 2),
        (calibration.tabular_truth(lock(3), coin), random_value(lock(3), 3, 1)),
    ]:
        assert abs(truth.value - exact) < 4 * truth.stderr < 0.4 * abs(exact)


def test_a_tabular_truth_is_exact():
    listen_then_open = scripted(lambda seen, _: 2 - seen[0] if seen else 0, 2)
    truth = calibration.tabular_truth(tiger(), listen_then_open)
    assert truth == pytest.approx((-1 + 0.95 * (0.85 * 10 - 0.15 * 100), 0))


@pytest.mark.parametrize(("wrong", "status"), [(2, 0), (3, 1)])
def test_92_intervals_in_100_must_hold(wrong, status, monkeypatch, capsys):
    def trial(case, seed, scale):
        return calibration.Trial(bc.Evaluation(1, 0.5, 0, 2, 100), Truth(2.1 if seed < wrong else 0.1))

    monkeypatch.setattr(calibration, "trial", trial)
    monkeypatch.setattr(sys, "argv", ["calibration", "--runs", "25", "--only", "tiger"])
    with pytest.raises(SystemExit) as ended:
        calibration.main()
    assert ended.value.code == status and f" {25 - wrong}/25 " in capsys.readouterr().out


def test_a_real_run_is_measured_against_its_saved_policy():
    reported, truth, _ = calibration.trial(calibration.CASES["observable"], 0)
    assert abs(reported.value - truth.value) < 4 * reported.stderr
