"""From names and factories to problems, and back from recipes."""

import json
import sys

import gymnasium as gym
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

from basecamp_dist.problems.environments.tabular import make_env
from basecamp_dist.problems.load import from_recipe, load_problem
from storage.errors import InputError, RunError
from tests.gym.environments import Scripted, Walk, columns, record
from tests.gym.loading import untried_problem


class Limited(Walk):
    max_episode_length = 51  # as POPGym declares it


def broken(size=1):
    raise ValueError("no such level")


@pytest.fixture
def register(monkeypatch):
    def add(**entry):
        monkeypatch.setitem(gym.registry, "Mine-v0", gym.envs.registration.EnvSpec("Mine-v0", **entry))
        return "gym:Mine-v0"

    return add


@pytest.mark.parametrize(
    ("source", "options", "horizon"),
    [
        ("gym:FrozenLake8x8-v1", {}, 200),
        ("gym:FrozenLake8x8-v1", {"horizon": 7}, 7),
        ("gym:FrozenLake-v1", {"env_kwargs": {"max_episode_steps": 9}}, 9),
        ("gym:Blackjack-v1", {}, 100),
        (lambda: RecordEpisodeStatistics(TimeLimit(Walk(), 13)), {}, 13),
        (lambda: TimeLimit(Limited(), 500), {}, 51),
        (lambda: make_env("tiger", 17), {}, 17),
    ],
)
def test_the_horizon_defaults_to_the_environments_limit(source, options, horizon):
    assert load_problem(source, **options).simulator.shape.horizon == horizon


@pytest.mark.parametrize("vector", [SyncVectorEnv, AsyncVectorEnv])
def test_a_vector_environment_has_its_lanes_highest_limit(vector):
    problem = load_problem(lambda: vector([lambda: TimeLimit(Limited(), 13), lambda: TimeLimit(Limited(), 500)]))
    assert problem.step_limit == problem.simulator.shape.horizon == 51


@pytest.mark.parametrize(
    "wrap", [lambda make: make(), lambda make: TimeLimit(make(), 9), lambda make: SyncVectorEnv([make])]
)
def test_loading_closes_only_what_the_factory_made_anew(wrap, monkeypatch):
    kept, made, closed = Walk(), [], []
    monkeypatch.setattr(Walk, "close", lambda env: closed.append(1), raising=False)
    load_problem(lambda: wrap(lambda: kept))
    assert not closed
    load_problem(lambda: made.append(1) or wrap(Walk))
    assert len(closed) == len(made) > 0


def test_options_reach_the_shape():
    shape = load_problem("gym:FrozenLake-v1", env_kwargs={"map_name": "8x8"}).simulator.shape
    assert (shape.actions, shape.observations, shape.discount, shape.time_varying) == (4, 65, 1, False)
    shape = load_problem("gym:gymnasium.envs:Blackjack-v1", discount=0, time_varying=True).simulator.shape
    assert (shape.observations, shape.discount, shape.time_varying) == (705, 0, True)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("gym:CartPole-v1", {"bins": "2:-1:1", "discount": 0.5, "env_kwargs": {"sutton_barto_reward": True}}),
        ("tests.gym.environments:Walk", {"horizon": 5, "time_varying": True}),
        (Walk, {"env_kwargs": {"ending": 0.3}}),
    ],
)
def test_a_recipe_makes_the_same_problem(source, options):
    problem = untried_problem(source, **options)
    again, shape = from_recipe(json.loads(json.dumps(problem.recipe))), problem.simulator.shape
    assert (again.simulator.shape, again.vocabulary) == (shape, problem.vocabulary)
    assert columns(record(again), shape) == columns(record(problem), shape)


def test_what_cannot_be_imported_or_stored_has_no_recipe():
    assert untried_problem(lambda: Walk()).recipe is None
    assert untried_problem(Scripted, env_kwargs={"actions": Discrete(3)}).recipe is None


def test_a_recipe_is_refused_if_it_no_longer_fits(monkeypatch):
    recipe = untried_problem(Walk).recipe
    with pytest.raises(InputError, match="format 2"):
        from_recipe(recipe | {"format": 2})
    monkeypatch.setattr(Walk, "action_space", Discrete(4))
    with pytest.raises(InputError, match="has changed"):
        from_recipe(recipe)


@pytest.mark.parametrize(
    ("source", "kwargs", "message"),
    [
        ("gym:FrozenLak-v1", {}, "FrozenLake"),
        ("gym:FrozenLake-v9", {}, "v9"),
        ("gym:", {}, "gym:"),
        ("gym:a:b:c", {}, "gym:a:b:c"),
        ("gym:not_installed:Thing-v0", {}, "not_installed"),
        ("gym:FrozenLake-v1", {"slipery": True}, "slipery"),
        ("gym:FrozenLake-v1", {"max_episode_steps": "many"}, "many|max_episode_steps"),
        (Scripted, {"actions": Discrete(70_000)}, "70,000 values in all"),
        (Scripted, {"observations": Box(0, 1)}, "--bins"),
        (dict, {}, "lacks an action_space"),
    ],
)
def test_bad_input_is_refused(source, kwargs, message):
    with pytest.raises(InputError, match=message):
        untried_problem(source, env_kwargs=kwargs)


def test_a_constructor_that_fails_shows_its_traceback(register):
    for source in (broken, register(entry_point=broken)):
        with pytest.raises(RunError, match=r"(?s)in broken\n.*no such level"):
            untried_problem(source)


def test_a_vector_form_that_cannot_be_made_is_passed_over(register):
    problem = untried_problem(register(entry_point=Walk, vector_entry_point=broken))
    assert len(columns(record(problem, 50), problem.simulator.shape)) == 50


def test_a_missing_gymnasium_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(InputError, match=r"basecamp-dist\[gym\]"):
        load_problem("gym:FrozenLake-v1")


def test_a_lifted_limit_does_not_cut_the_vector_form_short():
    problem = untried_problem("gym:CartPole-v1", bins=1, env_kwargs={"max_episode_steps": -1})
    assert min(map(len, columns(record(problem, 50), problem.simulator.shape))) > 5
