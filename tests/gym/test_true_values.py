"""Simulators with habits that can make a value wrong, each with its right value."""

import json
import random
from functools import partial
from itertools import count
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete

import basecamp_dist as bc
from basecamp_dist.learners import choice
from basecamp_dist.loop.learner import Pace
from basecamp_dist.problems.gym.episode_length import MAX_STEPS, with_true_length
from basecamp_dist.problems.gym.seeding import with_fresh_episodes
from basecamp_dist.problems.load import load_problem
from benchmarks.habits import PrivateDice, Quarry, Replay, Signals, WeatherLog
from tests.gym.environments import Scripted, Walk, columns, record

MODULE_DICE = random.Random(1)


class Coins(gym.Env):
    """Call each coin for 1 or -1, so that every policy is worth 0. `coins` makes the source of the coins."""

    action_space, observation_space, max_episode_steps = Discrete(2), Discrete(2), 20

    def __init__(self, coins):
        self.draw = coins()

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        coin = int(self.draw() < 0.5)
        return coin, 1.0 if action == coin else -1.0, False, False, {}


def hidden(seed):
    """A generator that no search of attributes finds."""
    rng = random.Random(seed)
    return lambda: rng.random()


class Layout(Scripted):
    """Each copy draws its own pay, from the operating system."""

    max_episode_steps = 3

    def __init__(self):
        pay = random.SystemRandom().random()
        super().__init__(lambda: (0, pay, False, False, {}))


class ShortLog(WeatherLog):
    """Its data does not start over."""

    def __init__(self):
        self._resets = iter(range(1990, 2030))


class CountsEpisodes(Walk):
    episodes = 0

    def reset(self, **options):
        self.episodes += 1
        return super().reset(**options)


def probed(make, horizon=10):
    return with_fresh_episodes(load_problem(make, horizon=horizon), MAX_STEPS)


@pytest.mark.parametrize("make", [Walk, CountsEpisodes, "gym:FrozenLake-v1", "gym:Blackjack-v1"])
def test_a_simulator_that_obeys_its_seed_is_left_alone(make):
    problem = probed(make)
    assert not (problem.warnings or problem.drifts or problem.one_copy)


@pytest.mark.parametrize(
    "coins",
    [
        lambda: np.random.default_rng(3).random,
        lambda: np.random.default_rng().random,
        lambda: np.random.RandomState(3).rand,
        lambda: lambda: MODULE_DICE.random(),
    ],
)
def test_its_own_generator_is_seeded_for_it(coins):
    problem = probed(partial(Coins, coins))
    first, other, again = (columns(record(problem, seed=seed), problem.simulator.shape) for seed in (1, 2, 1))
    assert first == again != other and not problem.drifts
    assert ["ignores reset(seed=...)" in warning for warning in problem.warnings] == [True]


@pytest.mark.parametrize(("seed", "shared"), [(3, True), (None, False)])
def test_copies_that_would_play_the_same_hidden_stream_become_one(seed, shared):
    problem = probed(partial(Coins, partial(hidden, seed)))
    assert problem.drifts and problem.one_copy == shared


@pytest.mark.parametrize("make", [PrivateDice, partial(Coins, partial(hidden, 3))])
def test_a_stream_is_not_learned_by_heart(learn, make):
    result = learn(make, max_steps=60_000, refit=False)
    assert result.value == pytest.approx(0, abs=4.5 * result.stderr) and result.stderr < 0.6
    assert sum("repeat exactly" in warning for warning in result.warnings) == 1
    again = bc.evaluate(result.run, make, episodes=500)
    assert again.value == pytest.approx(0, abs=4.5 * again.stderr)


@pytest.mark.parametrize(("make", "best"), [(WeatherLog, 3.75), (ShortLog, 3.75)])
@pytest.mark.slow
def test_recorded_data_is_sampled_from_end_to_end(learn, make, best):
    result = learn(make, max_steps=30_000)
    assert result.value == pytest.approx(make.truth(result.policy).value, abs=4.5 * result.stderr)
    assert 0 < result.stderr < 1.5 and make.truth(result.policy).value >= best / 2


def test_recorded_readings_that_run_out_are_found_before_an_alphabet_is_learned(learn):
    class Ticker(Scripted):
        def __init__(self):
            super().__init__(observations=gym.spaces.Box(0, 1, (1,)))
            self.days = iter(np.linspace(0.1, 0.9, 500)[:, None])

        def reset(self, *, seed=None, options=None):
            self.reading = next(self.days)
            return self.reading, {}

        def step(self, action):
            return self.reading, 1.0, False, False, {}

    result = learn(Ticker, horizon=2, max_steps=12_000)
    assert result.value == pytest.approx(2) and "ignores reset" in result.warnings[0]


def test_copies_that_differ_give_their_mean_with_its_true_error(learn):
    result = learn(Layout, max_steps=20_000)
    assert result.value == pytest.approx(1.5, abs=4.5 * result.stderr) and 0.08 < result.stderr < 0.6
    assert "Each new copy" in result.warnings[0]


def test_a_bill_that_comes_late_is_seen(learn):
    result = learn(Quarry, max_steps=60_000)
    assert result.policy.horizon == Quarry.LEASE and result.value == pytest.approx(Quarry.LEASE * Quarry.REST)
    assert json.loads(Path(result.run, "run.json").read_text())["problem"]["recipe"]["options"]["horizon"] == 130
    assert bc.inspect(Quarry)["horizon"] == Quarry.LEASE


def test_episodes_of_any_length_get_room():
    problem = with_true_length(load_problem(partial(Walk, ending=0.004)), None, MAX_STEPS)
    assert problem.simulator.shape.horizon > 600  # the longest of 50 episodes of mean length 125, and as much again


def test_a_cut_is_named_unless_the_user_chose_the_horizon(learn):
    endless = partial(Scripted, lambda: (0, 1.0, False, False, {}))
    result = learn(endless, max_steps=20_000)
    assert result.value == 100 and "had not ended by step 100" in result.warnings[0]
    assert not any("had not ended" in warning for warning in learn(endless, horizon=7, max_steps=2000).warnings)


def test_a_horizon_above_the_time_limit_is_lowered_to_it(learn):
    result = learn("gym:FrozenLake-v1", env_kwargs={"max_episode_steps": 9}, horizon=500, max_steps=5000)
    assert result.policy.horizon == 9 and "ends every episode by step 9" in result.warnings[0]


def test_the_limit_on_steps_covers_the_probes(learn):
    steps = count()
    learn(partial(Scripted, lambda: (0, float(next(steps) < 0), False, False, {})), max_steps=30_000)
    assert 15_000 < next(steps) <= 30_000


class Lottery(gym.Env):
    """Each of many tickets pays once. The player sees nothing, and there are too many to count off."""

    action_space, observation_space, max_episode_steps = Discrete(200), Discrete(1), 60

    def reset(self, *, seed=None, options=None):
        self.bought = set()
        return 0, {}

    def step(self, action):
        new = action not in self.bought
        self.bought.add(action)
        return 0, float(new), False, False, {}


@pytest.mark.parametrize("raced", [True, False])
def test_random_play_is_handed_over_where_it_is_better(learn, monkeypatch, raced):
    if not raced:
        monkeypatch.setattr(choice.Baselines, "pace", lambda *_: Pace(1, 1, warm_up=1e12, single_turn=True))
    result = learn(Lottery, max_steps=40_000, method="pooled", window=1, refit=False)
    truth = 200 * (1 - (199 / 200) ** 60)
    assert result.policy_kind == "random" and result.value == pytest.approx(truth, abs=4 * result.stderr)
    assert result.random_value == pytest.approx(truth, abs=4 * result.random_stderr)
    agent = bc.load_policy(result.run).agent(seed=0)
    assert len({agent.reset(0), *(agent.step(0) for _ in range(59))}) > 40
    assert "random" in Path(bc.report(result.run)).read_text()


def test_the_published_algorithm_keeps_its_policy_and_warns(learn):
    result = learn(Lottery, method="paper", window=1, episodes=16, iterations=1, horizon=20)
    assert result.policy_kind == "window" and any(each.startswith("Random play earns") for each in result.warnings)


def test_a_reset_that_replays_the_last_seed_still_gives_independent_episodes(learn):
    assert probed(Replay, 5).simulator.repeats_unseeded and not probed(Signals, 5).simulator.repeats_unseeded
    policy = learn(Signals, max_steps=10_000).policy
    assert bc.evaluate(policy, Replay, episodes=3000) == bc.evaluate(policy, Signals, episodes=3000)


class Centred(gym.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.mean, self.seen = 0.0, 0

    def reward(self, reward):
        self.seen += 1
        self.mean += (reward - self.mean) / self.seen
        return reward - self.mean


class Seasons(gym.RewardWrapper):
    """It keeps a count of episodes, and no statistics."""

    def __init__(self, env):
        super().__init__(env)
        self.day = 0

    def reset(self, **options):
        self.day += 1
        return super().reset(**options)

    def reward(self, reward):
        return reward + self.day % 5


@pytest.mark.parametrize(
    ("make", "culprit"),
    [
        (lambda: gym.wrappers.NormalizeObservation(gym.make("CartPole-v1")), "NormalizeObservation"),
        (lambda: gym.wrappers.NormalizeReward(gym.make("CartPole-v1")), "NormalizeReward"),
        (lambda: gym.wrappers.RecordEpisodeStatistics(Centred(Signals())), "Centred"),
    ],
)
def test_a_wrapper_with_running_statistics_is_refused_by_name(learn, make, culprit):
    with pytest.raises(bc.InputError, match=f"wrapped in {culprit}, whose running statistics"):
        learn(make, max_steps=200_000)


def test_a_wrapper_that_counts_episodes_is_not():
    assert probed(lambda: Seasons(Signals()), 5).drifts


def test_evaluate_says_when_it_measures_only_the_first_steps(learn, caplog):
    short, whole = (learn(Signals, horizon=horizon, max_steps=2000).policy for horizon in (3, 5))
    bc.evaluate(whole, Signals, episodes=100)
    assert "first" not in caplog.text
    bc.evaluate(short, Signals, episodes=100)
    assert "the first 3 steps" in caplog.text and "up to 5 steps" in caplog.text
