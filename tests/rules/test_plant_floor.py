"""Processes without an end, operators who override, and agents that are saved in mid-episode."""

import copy
import importlib
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.learners.network import imagination
from basecamp_dist.problems.load import load_problem
from tests.actions.plants import NESTED, Strict, arbitrary_trainee
from tests.rules.plants import Field
from workers.reducers.network.decisions import Decisions
from workers.work import Segment


@pytest.fixture
def agents(tmp_path, monkeypatch):
    """A function from a policy to its own agent and its exported one."""

    def both(policy):
        name = f"exported_{tmp_path.name}_{len(list(tmp_path.glob('*.py')))}"
        policy.export(tmp_path / f"{name}.py")
        monkeypatch.syspath_prepend(tmp_path)
        return policy.agent(seed=0), importlib.import_module(name).Agent(0)

    return both


def network_for(make, ongoing=False):
    problem = load_problem(make).as_ongoing(ongoing)
    controller = replace(arbitrary_trainee(problem.simulator.shape).policy, greedy=True)
    return bc.Policy("network", controller, problem.simulator.shape, problem.vocabulary), problem


def numbers(action):
    return np.hstack([np.ravel(each) for each in (*action["valve"], action["crews"], action["order"], action["free"])])


@pytest.mark.parametrize("dear", [False, True])
def test_an_ongoing_policy_takes_no_advantage_of_the_end(learn, dear, monkeypatch):
    monkeypatch.setattr(imagination, "DEFAULTS", replace(imagination.DEFAULTS, updates=200, rounds=10, round_steps=500))
    options = {"max_steps": 5000, "step_seconds": 0.001} if dear else {"max_steps": 60_000}
    policy = learn(Field, ongoing=True, **options).policy
    assert (
        policy.ongoing and bc.evaluate(policy, Field, horizon=120, env_kwargs={"steps": 120}, episodes=5).value == 120
    )
    # Grazing at the last step earns 14, and never grazing 12. The races are too short to see a slip in 1% of episodes.
    assert dear or learn(Field, **options).value > 13.9


def test_a_plan_for_a_table_is_the_same_at_every_step(learn, agents):
    policy = learn("tiger", horizon=8, ongoing=True, max_steps=400_000).policy
    for agent in agents(policy):
        with warnings.catch_warnings(action="error"):
            actions = [agent.reset(), *(agent.step(0) for _ in range(59))]
        assert (
            actions[0] == 0
            and set(actions) == {0, 2}
            and actions[:20] in (actions[20:40], actions[30:50], actions[24:44])
        )


@pytest.mark.parametrize("options", [{"time_varying": True}, {"method": "paper"}, {"method": "layered"}])
def test_a_plan_for_each_step_cannot_be_ongoing(learn, options):
    with pytest.raises(bc.InputError, match="--ongoing asks for a policy without a clock"):
        learn("tiger", horizon=3, ongoing=True, **options)


def test_an_ongoing_network_has_no_clock_and_values_what_follows_the_horizon():
    policy, problem = network_for(Strict, ongoing=True)
    blocks = list(problem.simulator.record(Segment(policy.controller, 0, 0, 3, 6, parts=True), np.inf))
    data = Decisions.of(blocks, policy.shape, policy.controller.inputs)
    assert not data.features[..., -3:].any() and data.cut.tolist() == ([False] * 5 + [True]) * 3


def test_an_agent_warns_once_past_its_horizon_and_an_ongoing_one_stays_the_same_size(agents):
    for agent in agents(network_for(Strict)[0]):
        agent.reset(np.zeros(3))
        with warnings.catch_warnings(record=True, action="always") as caught:
            counts = [(agent.step(np.zeros(3)), len(caught))[1] for _ in range(9)]
        assert counts == [0] * 6 + [1] * 3 and "passed the 6 steps" in str(caught[0].message)
    own, exported = agents(network_for(Strict, ongoing=True)[0])
    own.reset(np.zeros(3)), exported.reset(np.zeros(3))
    sizes = []
    for reading in np.random.default_rng(0).normal(size=(400, 3)):
        np.testing.assert_allclose(numbers(own.step(reading)), numbers(exported.step(reading)), atol=1e-4)
        sizes.append(len(pickle.dumps(own)) + len(pickle.dumps(exported)))
    assert max(sizes[10:]) - min(sizes[10:]) < 100


def test_an_override_is_remembered_as_training_would_have_recorded_it(agents):
    policy, problem = network_for(Strict)
    NESTED.seed(0)
    readings, played = np.random.default_rng(0).normal(size=(5, 3)), [NESTED.sample() for _ in range(4)]
    answers = []
    for agent in (*agents(policy), policy.agent()):
        agent.reset(readings[0])
        overrides = played if len(answers) < 2 else [None] * 4
        answers.append(
            [numbers(agent.step(*pair[:1], played=pair[1])) for pair in zip(readings[1:], overrides, strict=True)]
        )
    np.testing.assert_allclose(answers[0], answers[1], atol=1e-4)
    assert not np.allclose(answers[0], answers[2], atol=1e-3)
    agent = policy.agent()
    echoed = [agent.reset(readings[0])]
    for reading in readings[1:]:
        echoed.append(agent.step(reading, played=echoed[-1]))
    np.testing.assert_array_equal(list(map(numbers, echoed[1:])), answers[2])


def test_an_operator_who_opens_a_door_resets_the_belief(learn, agents):
    for agent in agents(learn("tiger", horizon=20, max_steps=1_000_000).policy):
        assert [agent.reset(), agent.step(0), agent.step(0)] == [0, 0, 2]
        assert [agent.reset(), agent.step(0), agent.step(0, played=1)] == [0, 0, 0]
        for played in (3, "open", float("nan")):
            with pytest.raises(ValueError, match="is outside the action space"):
                agent.step(0, played=played)


def test_both_agents_can_be_saved_and_restored_in_mid_episode(agents):
    policy, _ = network_for(Strict)
    readings = np.random.default_rng(0).normal(size=(6, 3))
    for agent in agents(replace(policy, controller=replace(policy.controller, greedy=False))):
        agent.reset(readings[0]), agent.step(readings[1])
        copies = pickle.loads(pickle.dumps(agent)), copy.deepcopy(agent), agent
        first, *others = ([numbers(each.step(reading)).tolist() for reading in readings[2:]] for each in copies)
        assert others == [first, first]
