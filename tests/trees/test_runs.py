"""Simulators whose observations have parts, through the public API."""

import copy
import json
import math
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pyarrow.dataset
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete

import basecamp_dist as bc
from basecamp_dist.learners import choice
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.symbols.alphabet import with_alphabet
from basecamp_dist.run import checkpoints
from basecamp_dist.run.progress import Progress
from examples.pumps import Pumps
from tests.gym.environments import Scripted
from tests.plain import sampling
from workers.policies.window import WindowController


class Jury(gym.Env):
    """Twelve weak readings of a hidden side, among others of pure noise. Only the last action counts: name the side."""

    max_episode_steps, action_space = 12, Discrete(2)
    observation_space = Dict({"<b>hint": Box(-np.inf, np.inf, (1,)), "noise": Box(-np.inf, np.inf, (3,))})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side, self.steps = int(self.np_random.integers(2)), 0
        return self.read(), {}

    def step(self, action):
        self.steps += 1
        return self.read(), float(self.steps == 12 and action == self.side), self.steps == 12, False, {}

    def read(self):
        hint, noise, tiny = self.np_random.normal(size=3)
        return {"<b>hint": np.array([hint + 0.8 * self.side - 0.4]), "noise": np.array([1e9 * noise, 1e-9 * tiny, 7])}


def play(agent, env, episodes, mask=lambda env, seen, info: None):
    totals = np.zeros(episodes)
    for episode in range(episodes):
        seen, info = env.reset(seed=episode)
        action = agent.reset(seen, mask=mask(env, seen, info))
        while True:
            seen, reward, over, cut, info = env.step(action)
            totals[episode] += reward
            if over or cut:
                break
            action = agent.step(seen, reward=reward, mask=mask(env, seen, info))
    return totals


@pytest.fixture(scope="module")
def jury(tmp_path_factory):
    """The network sums this evidence as well as trees do, and sooner, so it is left out."""
    with patch.object(choice, "LEARNERS", tuple(each for each in choice.LEARNERS if each.name != "network")):
        return bc.learn(Jury, max_steps=250_000, refit=False, workers=0, out=tmp_path_factory.mktemp("jury") / "run")


def test_evidence_is_summed_and_the_saved_policy_earns_its_value(jury):
    """One reading names the side 66 times in 100, and all twelve 92 times."""
    totals = play(bc.load_policy(jury.run).agent(seed=0), Jury(), 2000)
    assert jury.policy_kind == "trees" and totals.mean() > 0.85 and jury.steps <= 250_000
    assert totals.mean() == pytest.approx(jury.value, abs=4 * math.hypot(jury.stderr, totals.std() / 2000**0.5))
    again = bc.evaluate(jury.run, Jury, episodes=1000)
    assert again.value == pytest.approx(jury.value, abs=4 * math.hypot(jury.stderr, again.stderr))


def test_the_report_names_the_part_that_the_policy_needs(jury):
    page = Path(bc.report(jury.run)).read_text()
    table = page[page.index('id="importance"') :]
    assert "&lt;b&gt;hint" in table[: table.index("</table>")] and "<b>hint" not in page
    assert "<b>hint" in next(iter(jury.importance))


def test_an_agent_can_be_copied_midway_and_needs_neither_ray_nor_gymnasium(jury):
    env, agent = Jury(), jury.policy.agent(seed=0)
    agent.reset(env.reset(seed=0)[0])
    agents, readings = (
        [agent, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))],
        [env.read() for _ in range(300)],
    )
    assert len({tuple(map(each.step, readings)) for each in agents}) == 1
    code = f"bc.load_policy({jury.run!r}).agent().reset({{'<b>hint': [0], 'noise': [0, 0, 7]}})"
    script = f"import sys, basecamp_dist as bc; {code}; print({{'ray', 'gymnasium'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("name", "wrong", "message"),
    [
        ("feature", 10**6, "feature that it lacks"),
        ("left", 0, "two children among the later nodes"),
        ("roots", 10**6, "roots holds"),
    ],
)
def test_a_forest_that_would_lead_astray_is_refused(jury, tmp_path, name, wrong, message):
    policy = bc.load_policy(jury.run)
    forest = policy.controller.forest
    array = getattr(forest, name).copy()
    array[0 if name == "roots" else np.argmax(forest.feature >= 0)] = wrong
    object.__setattr__(forest, name, array)
    with pytest.raises(bc.InputError, match=message):
        policy.save(tmp_path / "policy.zip")


def test_the_alphabet_splits_on_what_foretells_and_not_on_noise():
    problem = with_alphabet(load_problem(Pumps), math.inf, math.inf)
    asked = {
        problem.simulator.shape.part_names[part] for part in problem.vocabulary["alphabet"]["part"][:7] if part >= 0
    }
    assert {"pressure[0]", "pressure[1]"} <= {
        problem.simulator.shape.part_names[part] for part in problem.vocabulary["alphabet"]["part"] if part >= 0
    }
    assert "rain" not in asked and not problem.warnings


@pytest.mark.slow
def test_a_run_resumes_to_the_same_policy_and_keeps_a_column_for_each_part(learn, tmp_path, monkeypatch):
    options = {"iterations": 4, "episodes": 100, "keep_shards": True, "see_rewards": True}
    whole = learn(Pumps, **options)
    monkeypatch.setattr(checkpoints, "MIN_INTERVAL", 0)
    monkeypatch.setattr(checkpoints, "TIME_SHARE", math.inf)

    def stop(self, state, share):
        if any("trees" in row for row in state.history) and len(state.history) < 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "update", stop)
        learn(Pumps, **options)
    resumed = bc.resume(tmp_path / "run-1", workers=2)
    assert (resumed.value, resumed.steps) == (whole.value, whole.steps)
    assert Path(resumed.run, "policy.zip").read_bytes() == Path(whole.run, "policy.zip").read_bytes()

    steps = pyarrow.dataset.dataset(Path(whole.run, "shards")).to_table()
    assert steps.column_names[7:] == ["pressure[0]", "pressure[1]", "rain", "weekday"]
    assert (steps["weekday"].to_numpy() == (steps["step"].to_numpy() + 1) % 7).all()


class Pantry(gym.Env):
    """Take three of five jars, each worth its number. One is missing, and asking for a missing one is an error."""

    max_episode_steps, action_space = 3, Discrete(5)

    def __init__(self, source):
        self.source = source
        jar = Discrete(5)
        self.observation_space = Dict(jar=jar, action_mask=MultiBinary(5)) if source == "part" else jar
        if source == "method":
            self.action_masks = lambda: self.there

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.missing = int(self.np_random.integers(5))
        self.there = np.arange(5) != self.missing
        return self.show()

    def step(self, action):
        assert self.there[action]
        self.there[action] = False
        seen, info = self.show()
        return seen, float(action), self.there.sum() == 1, False, info

    def show(self):
        seen = (
            {"jar": self.missing, "action_mask": self.there.astype(np.int8)} if self.source == "part" else self.missing
        )
        return seen, {"action_mask": self.there} if self.source == "info" else {}


@pytest.mark.parametrize(
    ("source", "method"), [("method", "auto"), ("info", "pooled"), ("part", "auto"), ("method", "layered")]
)
def test_no_forbidden_action_is_played(learn, source, method):
    result = learn(partial(Pantry, source), masks=source != "part", method=method, max_steps=60_000, keep_shards=True)
    totals = play(result.policy.agent(), Pantry(source), 300, lambda env, *_: env.there if source != "part" else None)
    optimum = (9 + 9 + 8 + 7 + 6) / 5
    assert optimum - (0.2 if method == "auto" else 0.9) < totals.mean() < optimum + 0.2
    assert result.random_value == pytest.approx(6, abs=4 * result.random_stderr)
    steps = pyarrow.dataset.dataset(Path(result.run, "shards")).to_table().drop_null()
    assert steps["action"] != steps["requested"] and steps["action"].to_pylist() == steps["reward"].to_pylist()
    if source != "part":
        with pytest.raises(bc.InputError, match="learned with --masks"):
            result.policy.agent().reset(0)


def test_a_mask_on_offer_gets_a_hint_and_a_missing_one_an_error(caplog):
    load_problem(partial(Pantry, "method"))
    assert "action_masks(): add --masks" in caplog.text
    with pytest.raises(bc.InputError, match="offers no mask"):
        bc.learn(Jury, masks=True)


def test_a_mask_for_each_dimension_of_multidiscrete_actions(learn):
    class Dials(Scripted):
        def action_masks(self):
            return [True, True, False, False, True]

        def step(self, action):
            assert action[0] < 2 and action[1] == 1
            return 0, float(action[0]), False, False, {}

    assert learn(lambda: Dials(actions=MultiDiscrete([3, 2])), masks=True, horizon=4, max_steps=20_000).value == 4


class Levers(gym.Env):
    """One of two levers pays, and only the pay tells which."""

    max_episode_steps, action_space, observation_space = 10, Discrete(2), Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.good, self.steps = self.np_random.integers(2), 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, float(action == self.good), False, self.steps == 10, {}


@pytest.mark.parametrize("method", ["auto", "layered", "paper"])
def test_rewards_as_clues(learn, method):
    result = learn(Levers, see_rewards=True, method=method, max_steps=100_000)
    least = 7 if method == "paper" else 9.2  # without the rewards, every policy earns 5
    assert result.value > least and play(result.policy.agent(), Levers(), 300).mean() > least
    agent = result.policy.agent()
    agent.reset(0)
    with pytest.raises(bc.InputError, match="learned with --see-rewards"):
        agent.step(0)


def gauges(second, **more):
    """Its third observation has `second` for the part b."""

    class Gauges(Scripted):
        def reset(self, *, seed=None, options=None):
            self.steps = 0
            return {"a": 0, "b": np.full(2, 0.5)}, {"action_mask": [1, 1]}

        def step(self, action):
            self.steps += 1
            seen = {"a": 0, "b": second if self.steps == 2 else np.full(2, 0.5)}
            return seen, 0.0, False, False, {"action_mask": more.get("mask", [1, 1]) if self.steps == 2 else [1, 1]}

    return lambda: Gauges(observations=Dict(a=Discrete(2), b=Box(0, 1, (2,))))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (gauges([0, 0], mask=None), "the mask is missing or None at a step that needs an action"),
        (gauges([0, 0, 0]), r"at step 1, .* b is missing, or is not an array of numbers with shape \(2,\)"),
        (gauges(0.5), r"at step 1, .* b is missing"),
        (gauges([0, 0], mask=[0, 0]), "at step 2, the mask allows no action"),
        (gauges([0, 0], mask=[1]), "at step 1, .* one flag for each of the 2 actions"),
    ],
)
def test_bad_readings_are_named_with_their_part_and_step(learn, make, message):
    with pytest.raises(bc.RunError, match=message):
        learn(make, horizon=4, masks=True, max_steps=2000)


def test_readings_beyond_their_bounds_get_one_warning(learn):
    result = learn(gauges([0.5, 1.2]), horizon=4, max_steps=2000)
    assert [warning.split()[0] for warning in result.warnings if "bounds" in warning] == ["b[1]"]
    assert json.loads(Path(result.run, "run.json").read_text())["problem"]["shape"]["parts"] == [2, 0, 0]


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (Box(0, 255, (84, 84), np.uint8), "camera images"),
        (Dict(a=Box(0, 1, (3000,)), b=Box(0, 1, (3000,))), "6,000 parts"),
    ],
)
def test_too_many_parts_are_refused(space, message):
    with pytest.raises(bc.InputError, match=message):
        load_problem(lambda: Scripted(observations=space))


@pytest.mark.parametrize("method", ["auto", "layered", "paper"])
def test_a_tabular_models_rewards_as_clues(learn, method):
    levers = bc.TabularModel([0.5, 0.5], [np.eye(2)] * 2, np.ones((2, 2, 1)), np.eye(2))
    result = learn(levers, horizon=6, see_rewards=True, method=method, max_steps=400_000)
    assert result.value == pytest.approx(5.5, abs=0.05)  # blind, every policy earns 3
    assert bc.evaluate(result.run, levers, episodes=4000).value == pytest.approx(5.5, abs=0.05)
    assert "reward ≤ 0.5" in Path(bc.report(result.run)).read_text()
    agent = bc.load_policy(result.run).agent()
    first = agent.reset()
    assert agent.step(0, reward=0) == agent.step(0, reward=1) == 1 - first
    for wrong, message in (
        (None, "learned with --see-rewards"),
        (math.nan, "finite number"),
        ("much", "finite number"),
    ):
        with pytest.raises(bc.InputError, match=message):
            agent.step(0, reward=wrong)


class Safe(gym.Env):
    """Twelve right presses open it, and a wrong one starts over. Random play opens it once in a million episodes."""

    max_episode_steps, action_space, observation_space = 12, Discrete(3), Discrete(13)

    def reset(self, *, seed=None, options=None):
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place = self.place + 1 if action == self.place // 4 else 0
        return self.place, float(self.place == 12), self.place == 12, False, {}


def test_trees_take_over_what_another_learner_has_found():
    problem = load_problem(Safe)
    shape = problem.simulator.shape
    by_step = (np.arange(12) // 4).reshape(1, 12, 1)
    opener = WindowController.of(np.zeros((1, shape.symbols), np.int32), by_step, np.arange(12), 0)
    leader, earned = Trial(Candidate(opener, None, 0), 1.0, 0.0, 1.0, 0.0, True, True), []
    for best in (None, leader):
        trees = replace(Trees.start(shape, Settings(episodes=1600)), best_return=0.0)
        with sampling(problem) as sampler:
            sampler.spent.steps = 100_000  # as in a run that has a leader
            list(trees.update(sampler, Cover(), Turn(trees, 2, 1.0, best, teacher=best)))
            earned.append(sampler.score([trees.candidates()[0].controller], 10, "test").mean[0])
    assert earned == [0, 1]
