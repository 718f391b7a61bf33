"""`bc.Simulator`. Compiling takes seconds, so what does not depend on it runs as Python."""

import math
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from ray import cloudpickle

import basecamp_dist as bc
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.load import from_recipe, load_problem
from basecamp_dist.problems.problem import Senses
from examples import doors
from tests.plain import random_controller
from workers.playing import Player
from workers.policies.belief import BeliefController
from workers.policies.trees import Forest
from workers.policies.uniform import UniformController
from workers.work import Segment

DOORS = f"{Path(doors.__file__)}:make"
PRICES = np.array([1.0, 2.0, 3.0])


@numba.njit
def price(item):
    return PRICES[item]


def open_shop(state, seen, rng):
    state[:] = rng.integers(1, 4)


def sell(state, action, seen, rng):
    state[action] -= 1
    seen[0], seen[1] = state[0], rng.normal() + rng.poisson(2.0)
    return price(action), state.sum() == 0


def in_stock(state, allowed):
    allowed[:] = state > 0


def shop(**changes):
    return replace(bc.Simulator(open_shop, sell, 3, 3, {"first": 4, "noise": None}, 12, mask=in_stock), **changes)


@pytest.fixture(scope="module")
def masked():
    return load_problem(shop(), senses=Senses(see_rewards=True, masks=True))


def blocks(problem, controller, episodes=300, **more):
    segment = Segment(controller, 1, 0, episodes, problem.simulator.shape.horizon, parts=True, **more)
    return list(problem.simulator.record(segment, math.inf))


def test_compiled_and_uncompiled_play_the_same_episodes_and_obey_the_mask(masked):
    plain = load_problem(shop(compiled=False), senses=Senses(see_rewards=True, masks=True))
    (ours,), (theirs,) = (blocks(each, UniformController(), burst_rate=0.2) for each in (masked, plain))
    np.testing.assert_equal(vars(ours), vars(theirs))
    assert set(ours.levels[ours.rewards].sum(axis=0)) == {6, 12, 18}  # all is sold, and nothing twice


def test_it_travels_after_it_has_been_compiled(masked):
    assert pickle.loads(cloudpickle.dumps(masked.simulator)).world.seen_size == 5


def controllers(shape, rng):
    def chances(*sizes):
        return rng.dirichlet(np.ones(sizes[-1]), sizes[:-1]).astype(np.float32)

    yield random_controller(rng, shape)
    model = chances(5), chances(4, 5, 5), chances(4, 5, shape.observations).transpose(0, 2, 1)
    plans = rng.normal(size=(9, 5)).astype(np.float32), np.arange(9) % 3, np.array([0, 9]), np.zeros(12, np.int64)
    yield BeliefController(*model, *plans, 5.0)
    policy = Trees.start(shape, Settings()).policy
    feature, left = np.array([1, -1, -1], np.int32), np.array([1, 0, 1], np.int32)
    forest = Forest(feature, np.full(3, 2, np.float32), left, chances(2, 3), np.zeros(1, np.int32))
    yield replace(policy, forest=forest, table=rng.normal(size=1024).astype(np.float32), greedy=True)


def test_every_kind_of_policy_plays_as_it_does_one_episode_at_a_time(masked):
    shape = masked.simulator.shape
    for controller in controllers(shape, np.random.default_rng(0)):
        (block,), row = blocks(masked, controller, 50), np.zeros(shape.row_size, np.float32)
        filled, player = block.codes != shape.padding, Player(controller, shape, row)
        places = filled.cumsum().reshape(filled.shape) - 1
        for episode in range(50):
            actions, seen = np.divmod(block.codes[filled[:, episode], episode].astype(int) // 2, shape.observations)
            for t in range(len(actions) - 1):
                row[:] = block.parts[places[t, episode]]
                assert actions[t + 1] == (player.step(actions[t], seen[t]) if t else player.start(0, seen[0]))


def test_a_file_is_learned_played_back_and_made_again(learn):
    result = learn(DOORS, max_steps=2_000_000, refit=False, method="pooled")
    assert result.ci_low < 5.2 and result.value > 4.5  # listening until one side leads by three earns 5.16
    env, agent, total = bc.make_env(replace(doors.make(), compiled=False)), result.policy.agent(), 0.0
    for episode in range(500):
        action, over = agent.reset(np.array([env.reset(seed=episode)[0]], float)), False
        while not over:
            seen, reward, ended, cut, _ = env.step(action)
            total, over, action = total + reward, ended or cut, agent.step(seen)
    assert total / 500 > 3


def test_resume_trusts_a_factory_of_simulators(tmp_path):
    (path := tmp_path / "own.py").write_text(Path(doors.__file__).read_text().replace("=20", "=20, compiled=False"))
    problem = load_problem(f"{path}:make", horizon=7)
    assert from_recipe(problem.recipe).simulator.shape == problem.simulator.shape


def test_its_environment_keeps_to_the_rules():
    def sell_safely(state, action, seen, rng):
        return sell(state + 1, action, np.zeros(2), rng)

    env = bc.make_env(shop(step=sell_safely, compiled=False))
    with pytest.warns(UserWarning, match="infinity"):
        check_env(env, skip_render_check=True)
    assert list(env.observation_space) == ["first", "noise"] and env.action_masks().all()


def test_copies_of_episodes_go_on_apart(masked):
    cohort, _ = masked.simulator.begin(0, 40)
    twins = cohort.copies(np.zeros(40, np.int64), 1)
    steps = [twins.step(np.zeros(40, np.int64)) for _ in range(10)]
    totals = sum(rewards for _, rewards in steps)
    assert len(set(totals)) == 1 and len({tuple(row) for row in np.transpose([r for _, r in steps])}) > 1
    assert (steps[-1][0] == -1).all() and (cohort.step(np.zeros(40, np.int64))[0] >= 0).all()


def spoil(state, action, seen, rng):
    state[1] = np.nan
    return 0.0, False


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda state, action, seen, rng: (math.nan, False), "the reward NaN at step 0"),
        (lambda state, action, seen, rng: (seen.fill(4) or 0, False), r"at step 0 in which seen\[0\] \(first\) is 4;"),
        (
            lambda state, action, seen, rng: (seen.fill(0.5) or 0, False),
            "is 0.5; it must be a whole number from 0 to 3",
        ),
        (spoil, r"state\[1\] to NaN at step 0"),
        (lambda state, action, seen, rng: (state.fill(0) or 0, False), "at step 1, the mask allows no action"),
        (lambda state, action, seen, rng: (np.random.random(), False), "draw all randomness from rng"),
    ],
)
def test_a_wrong_value_is_named(step, message):
    with pytest.raises((bc.RunError, bc.InputError), match=message):
        load_problem(shop(step=step, compiled=False), senses=Senses(masks=True))


def test_an_index_out_of_range_in_a_jitted_helper_shows_the_users_line():
    def step(state, action, seen, rng):
        return price(action + 1), False

    with pytest.raises(bc.RunError, match=r"(?s)IndexError at step 0, given the action 2.*return PRICES\[item\]"):
        load_problem(bc.Simulator(lambda state, seen, rng: None, step, 1, 3, [1]))


def test_what_cannot_be_compiled_gets_a_short_message_with_the_users_line():
    def step(state, action, seen, rng):
        return Path("prices").stat().st_size, False

    def nothing(state, seen, rng):
        pass

    with pytest.raises(bc.InputError, match=r'(?s)cannot compile step.*line \d+\n +return Path\("prices"\)') as error:
        load_problem(bc.Simulator(nothing, step, 1, 3, [1]))
    assert len(str(error.value)) < 600
    with pytest.raises(bc.InputError, match=r"step must return \(reward, done\)"):
        load_problem(bc.Simulator(nothing, lambda state, action, seen, rng: 1.0, 1, 3, [1]))
    with pytest.raises(bc.InputError, match=r"needs both bounds, as in rng.integers\(0, n\)"):
        load_problem(bc.Simulator(nothing, lambda state, action, seen, rng: (rng.integers(3), False), 1, 3, [1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": open_shop}, "step must take"),
        ({"reset": print}, "reset must be a plain function"),
        ({"observation": 3}, "observation must list"),
        ({"observation": [2, 0.5]}, r"observation\[1\]"),
        ({"actions": ["a", "a"]}, "duplicate action"),
        ({"state_size": -1}, "state_size must be"),
    ],
)
def test_a_wrong_declaration_is_refused(change, message):
    with pytest.raises(bc.InputError, match=message):
        shop(**change)


SCRIPT = """
import basecamp_dist as bc, numba
@numba.njit(cache=True)
def pay(): return PAY
def step(state, action, seen, rng): return pay() * action, False
for PAY in (1.0, 2.0):
    pay()
    made = bc.Simulator(lambda state, seen, rng: None, step, 0, 2, [1], horizon=3)
    print(bc.learn(made, iterations=1, method="pooled", refit=False, workers=int(PAY - 1), out=f"run{PAY}").value)
"""


@pytest.mark.slow
def test_a_scripts_own_functions_reach_ray_and_no_cache_masks_an_edit(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["3.0", "6.0"], done.stderr
