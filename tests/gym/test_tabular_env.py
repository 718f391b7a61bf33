"""Tabular problems as Gymnasium environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from basecamp_dist.problems.environments.tabular import TabularEnv, make_env
from basecamp_dist.problems.models import tabular as model_module
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError


@pytest.mark.filterwarnings("ignore:.*not having a spec", "error")
@pytest.mark.parametrize("problem", ["tiger", "lock", "chain:length=4"])
@pytest.mark.parametrize("horizon", [2, 10])
def test_passes_check_env(problem, horizon):
    check_env(make_env(problem, horizon), skip_render_check=True)


@pytest.mark.parametrize("separate_sensor", [False, True])
def test_frequencies_match_time_varying_tables(separate_sensor, monkeypatch):
    if separate_sensor:
        monkeypatch.setattr(model_module, "_CACHED_OUTCOMES", 0)
    rng, episodes = np.random.default_rng(0), 20_000
    moves, sensor = rng.dirichlet([0.5] * 3, (2, 2, 3)), rng.dirichlet([0.5] * 3, (2, 2, 3))
    model = TabularModel([0.3, 0, 0.7], moves, sensor, np.tile(np.arange(3.0), (2, 1)))  # the reward shows the state
    assert (model.dynamics().sensor is not None) == separate_sensor
    env, counts = TabularEnv(model, 2), np.zeros((3, 3, 3, 3))
    env.reset(seed=0)
    for _ in range(episodes):
        assert env.reset()[0] == 3
        first, second = env.step(1), env.step(0)
        assert (first[2:4], second[2:4]) == ((False, False), (False, True))
        counts[int(first[1]), first[0], int(second[1]), second[0]] += 1
    exact = np.einsum("s,st,to,tu,up->sotp", model.start, moves[0, 1], sensor[0, 1], moves[1, 0], sensor[1, 0])
    assert (np.abs(counts - episodes * exact) <= 4.5 * np.sqrt(episodes * exact)).all()


def test_misuse_is_refused():
    env = make_env("lock", 1)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset()
    with pytest.raises(InputError, match="action -1"):
        env.step(-1)
    with pytest.raises(InputError, match="already"):
        make_env("gym:FrozenLake-v1")
    with pytest.raises(InputError, match="from 1 to 2, not 3"):
        TabularEnv(TabularModel([1], np.ones((2, 1, 1, 1)), np.ones((1, 1, 1)), [[0]]), 3)
