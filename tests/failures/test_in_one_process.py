"""Simulators that raise, hang or start slowly, under the Python API."""

import ast
import json
import multiprocessing
import re
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest

import basecamp_dist as bc
from tests.failures.boilers import Boiler, EngineBoiler, GaugedBoiler, boiler_value, compiled_boiler
from workers.background import Background
from workers.failures.logbook import LONGEST_CALL, Logbook
from workers.failures.watchdog import Overdue, watching
from workers.work import OutOfTime


def repeat(env, message):
    """Do what the message says."""
    seed, rest = re.search(r"call reset\(seed=(\d+)\)(.*?)\. If", message).groups()
    for number, episode in enumerate(rest.split(", then reset()")):
        env.reset(seed=None if number else int(seed))
        for action in ast.literal_eval(episode.removeprefix(" and play ") or "[]"):
            env.step(action)


@pytest.mark.parametrize("where", ["step", "reset"])
def test_the_message_repeats_the_failure_and_resume_gets_past_it(where, tmp_path):
    options = {"chance": 0.002, "where": where}
    with pytest.raises(bc.RunError, match=r"(?s)Boiler: .*ArithmeticError.*in fail.*--failure-reward") as error:
        bc.learn(Boiler, env_kwargs=options, max_steps=30_000, workers=0, out=tmp_path)
    with pytest.raises(ArithmeticError):
        repeat(Boiler(**options), str(error.value))
    result = bc.resume(tmp_path, workers=0, failure_reward=-3)
    assert result.failures > 3 and result.value == pytest.approx(boiler_value(0.002, -3, where), abs=0.1)
    assert json.loads(Path(tmp_path, "run.json").read_text())["settings"]["failure_reward"] == -3


@pytest.mark.parametrize("where", ["step", "reset"])
@pytest.mark.parametrize("make", [Boiler, GaugedBoiler, compiled_boiler, partial(compiled_boiler, compiled=False)])
def test_a_failed_episode_ends_with_the_failure_reward(learn, make, where, caplog):
    options = {"env_kwargs": {"chance": 0.05, "where": where}, "failure_reward": -2}
    result = learn(make, max_steps=40_000, **options)
    assert result.value == pytest.approx(boiler_value(0.05, -2, where), abs=4 * result.stderr)
    assert sum("The simulator failed in" in warning for warning in result.warnings) == 1
    again = bc.evaluate(result.run, make, episodes=2000, **options)
    share = 0.05 if where == "reset" else 1 - 0.95**4
    assert again.failures / 2000 == pytest.approx(share, abs=4 * (share / 2000) ** 0.5) and "failed in" in caplog.text
    assert result.failures > 0.5 * share * result.steps / 4


def test_every_lane_of_a_vector_environment_fails_with_it(learn):
    def make():
        return gym.vector.SyncVectorEnv([partial(Boiler, chance=0.01)] * 3)

    result = learn(make, max_steps=20_000, failure_reward=0)
    assert result.value == pytest.approx(sum(0.99 ** (3 * step) for step in range(1, 5)), abs=4 * result.stderr)
    assert result.failures > 100


def test_a_compiled_failure_can_be_repeated(learn):
    with pytest.raises(bc.RunError, match=r"(?s)in light.*--failure-reward") as error:
        learn(compiled_boiler(0.001))
    options, actions = map(ast.literal_eval, re.search(r"options=(.*)\) and play (\[.*\])", str(error.value)).groups())
    env = bc.make_env(compiled_boiler(0.001))
    env.reset(options=options)
    for action in actions[:-1]:
        env.step(action)
    with pytest.raises(bc.RunError, match="diverged"):
        env.step(actions[-1])


def test_a_call_that_hangs_counts_as_a_failure(learn):
    options = {"chance": 0.0005, "how": "hang"}
    with pytest.raises(bc.RunError, match=r"(?s)did not answer within --step-timeout \(0.1 s\).*in fail.*reset\(seed"):
        learn(Boiler, env_kwargs=options, step_timeout=0.1)
    hung = learn(Boiler, env_kwargs=options, step_timeout=0.3, failure_reward=0, max_steps=12_000)
    raised = learn(Boiler, env_kwargs={"chance": 0.0005}, failure_reward=0, max_steps=12_000)
    assert (hung.value, hung.failures) == (raised.value, raised.failures) and hung.failures


class HangsOnce(Boiler):
    steps = 0

    def step(self, action):
        HangsOnce.steps += 1
        time.sleep(3600 * (HangsOnce.steps == 20_000))
        return super().step(action)


def test_a_time_limit_ends_a_hang_and_the_result_says_so(learn):
    learn(Boiler, max_steps=20_000)  # so that no kernel is left to compile
    result = learn(HangsOnce, time_limit=6)
    assert result.limit == "time" and result.value == 4
    assert re.search(r"(?s)HangsOnce stopped answering.*in step.*reset\(seed=", "".join(result.warnings))


def test_a_simulator_that_never_loads_is_given_up(learn):
    with pytest.raises(bc.RunError, match=r"(?s)time limit.*stopped answering.*in __init__"):
        learn(Boiler, env_kwargs={"start": 3600}, time_limit=0.1)


def test_episodes_too_slow_for_the_limit_end_in_an_error_and_leave_a_policy(tmp_path):
    with pytest.raises(bc.RunError, match="before two episodes"):
        bc.learn(Boiler, env_kwargs={"pace": 0.1}, horizon=10_000, time_limit=1, workers=0, out=tmp_path)
    assert bc.load_policy(tmp_path).horizon == 10_000


@pytest.mark.parametrize(("limits", "copies"), [({"max_steps": 5000}, 2), ({"time_limit": 2.5}, 1)])
def test_a_simulator_is_made_as_seldom_as_can_be(learn, limits, copies):
    made = []
    learn(Boiler, max_steps=5000)  # so that no kernel is left to compile
    learn(lambda: made.append(0) or Boiler(start=1), **limits)
    assert len(made) == copies


def test_a_forked_engine_is_closed(learn):
    assert learn(EngineBoiler, max_steps=10_000).value == 4
    assert not multiprocessing.active_children()


def test_a_computation_is_abandoned_at_its_deadline():
    background, rounds = Background(), []

    def endless():
        while True:
            rounds.append(time.sleep(0.01))

    with pytest.raises(OutOfTime):
        background.run(endless, time.time() + 0.1)
    assert background.run(lambda: time.sleep(0.2) or 7, time.time() + 60) == 7
    count = len(rounds)
    time.sleep(0.1)
    assert len(rounds) == count


@pytest.mark.parametrize("options", [{"failure_reward": float("nan")}, {"step_timeout": 0}, {"failure_reward": "low"}])
def test_bad_flags_are_named(learn, options):
    with pytest.raises(bc.InputError, match="--" + next(iter(options)).replace("_", "-")):
        learn(Boiler, **options)


def test_a_call_that_was_interrupted_does_not_make_the_watchdog_more_patient():
    logbook = Logbook()
    with watching(logbook, time.time() + 0.5):
        with pytest.raises(Overdue):
            logbook.begin(0)
            time.sleep(3600)
        logbook.end()
        time.sleep(0.6)
    assert logbook.times[LONGEST_CALL] == 0
