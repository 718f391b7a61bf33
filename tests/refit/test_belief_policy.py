from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from basecamp_dist.planning.model import Model
from basecamp_dist.planning.point_based import plan
from basecamp_dist.problems.load import load_problem
from storage.errors import InputError
from tests.refit.plain import model_of, random_model, recorded, simulator_of, tree_value
from workers.playing import Player
from workers.policies.belief import BeliefController
from workers.shape import Shape
from workers.work import Segment


def arbitrary_controller(model, plans):
    """Two sets of random plans, used in turn."""
    rng, stages = np.random.default_rng(0), np.arange(model.shape.horizon) % 2
    values, actions = rng.normal(size=(plans + 3, len(model.start))).astype(np.float32), rng.integers(2, size=plans + 3)
    edges = np.array([0, plans, plans + 3])
    return BeliefController(model.start, model.transition, model.emission, values, actions, edges, stages, 1.0)


@pytest.mark.parametrize(("states", "plans"), [(2, 1), (16, 16), (21, 70), (90, 150)])
def test_kernel_and_player_follow_a_plain_bayes_filter(states, plans):
    model = random_model(states, states, 12, 0.9)
    controller, compared = arbitrary_controller(model, plans), 0
    player = Player(controller, model.shape)
    (block,) = recorded(simulator_of(model), 70, controller, burst_rate=0.2, burst_length=2)
    for codes in block.codes.T.tolist():
        belief, wanted = model.start.astype(float), player.start(0, -1)
        for stage, code in zip(controller.stages, codes, strict=True):
            action, observation = divmod(code // 2, 3)
            rows = slice(*controller.edges[stage : stage + 2])
            worth = controller.values[rows] @ belief
            assert worth[controller.actions[rows] == wanted].max() > worth.max() - 1e-3
            if code % 2 == 0:
                assert action == wanted
                compared += 1
            belief = belief @ model.transition[action] * model.emission[action, observation]
            belief, wanted = belief / belief.sum(), player.step(action, observation)
    assert 0.5 < compared / block.codes.size < 0.9


def test_a_soft_policy_draws_by_softmax_and_its_player_draws_the_same():
    model, episodes = random_model(0, 5, 4, 0.9), 20_000
    values = np.random.default_rng(0).normal(0, 2, (2, 5)).astype(np.float32)
    soft = model.soft_policy(values[None])
    weights = np.full(2**16, 2.0**-16)
    (block,) = recorded(simulator_of(model), episodes, soft, weights=weights)
    actions, observations = np.divmod(block.codes // 2, 3)
    beliefs = np.tile(model.start, (episodes, 1))
    for action, seen in zip(actions, observations, strict=True):
        chance = softmax(beliefs @ values.T, axis=1)[:, 1]
        for group in (chance <= np.median(chance), chance >= np.median(chance)):
            assert action[group].mean() == pytest.approx(chance[group].mean(), abs=5 * 0.5 / group.sum() ** 0.5)
        beliefs = np.einsum("es,est->et", beliefs, model.transition[action]) * model.emission[action, seen]
        beliefs /= beliefs.sum(axis=1, keepdims=True)

    player = Player(soft, model.shape)
    for member in range(20):
        (block,) = recorded(simulator_of(model), 1, soft, weights=np.eye(20)[member])
        steps = [divmod(code // 2, 3) for code in block.codes[:, 0].tolist()]
        assert [player.start(member, -1), *(player.step(*step) for step in steps[:-1])] == [a for a, _ in steps]


def test_a_soft_policy_takes_its_goals_in_turn_from_each_half_and_its_player_does_the_same():
    eye = np.eye(4, dtype=np.float32)
    model = Model(Shape(4, 1, 90, 1.0), eye[0], np.tile(eye, (4, 1, 1)), np.ones((4, 1, 4), np.float32), eye)
    soft = model.soft_policy(np.repeat(50 * eye[:, :, None], 4, axis=2))  # goal g plays action g
    player, seen = Player(soft, model.shape), set()
    for member in range(30):
        (block,) = recorded(simulator_of(model), 1, soft, weights=np.eye(30)[member])
        actions = (block.codes[:, 0] // 2).tolist()
        assert [player.start(member, -1), *(player.step(action, 0) for action in actions[:-1])] == actions
        leg = next(step for step, action in enumerate(actions) if action >= 2)
        assert [action // 2 for action in actions] == [step // leg % 2 for step in range(90)]
        assert actions == [actions[step - step % leg] for step in range(90)]
        seen |= set(actions)
    assert seen == {0, 1, 2, 3}


def test_an_impossible_observation_restarts_the_belief_from_it():
    eye = np.eye(40, dtype=np.float32)
    stays = np.tile(eye, (40, 1, 1))
    controller = BeliefController(eye[0], stays, stays, eye, np.arange(40), np.array([0, 40]), np.zeros(3, int), 1.0)
    player = Player(controller, Shape(40, 40, 3, 1.0))
    assert player.start(0, -1) == 0
    assert [player.step(0, seen) for seen in (35, 35, 17, 17, 2, 2)][::2] == [35, 17, 2]


@pytest.mark.parametrize("discount", [1.0, 0.7])
@pytest.mark.parametrize(("horizon", "first", "ends"), [(1, 0, 0), (4, 0, 0), (5, 0, 1), (3, 1, 0), (4, 1, 1)])
def test_the_planner_matches_a_search_of_all_histories(horizon, first, ends, discount):
    for seed in range(3):
        model = random_model(seed, 4, horizon, discount, bool(first), bool(ends))
        candidate, optimum = plan(model, seed), tree_value(model)
        assert candidate.promised == pytest.approx(optimum, abs=2e-3)
        assert tree_value(model, candidate.controller) == pytest.approx(optimum, abs=2e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e60, 0), (1e-60, 0), (1, 1e9)])
def test_the_rewards_units_do_not_matter(scale, shift):
    model = random_model(0, 4, 4, 1.0)
    candidate = plan(replace(model, reward=model.reward * scale + shift), 0)
    assert tree_value(model, candidate.controller) == pytest.approx(tree_value(model), abs=2e-3)
    assert (candidate.promised - 4 * shift) / scale == pytest.approx(tree_value(model), abs=2e-3)


@pytest.mark.parametrize("horizon", [30, 100, 3000])
def test_an_undiscounted_plan_does_not_dawdle(horizon):
    problem = load_problem("chain:length=30", horizon=horizon)
    controller = plan(model_of(problem.model, horizon), 0).controller
    returns = problem.simulator.returns(Segment(controller, 0, 0, 20, horizon), np.inf).values
    assert returns.min() == horizon // 30


def test_the_last_steps_have_plans_of_their_own():
    problem = load_problem("tiger", horizon=40, discount=1.0)
    candidate = plan(replace(model_of(problem.model, 40), shape=problem.simulator.shape), 0)
    returns = problem.simulator.returns(Segment(candidate.controller, 0, 0, 40_000, 40), np.inf).values
    assert returns.mean() == pytest.approx(candidate.promised, abs=4 * returns.std() / 200 + 0.01 * returns.mean())
    assert len(set(candidate.controller.stages.tolist())) == 40


def test_a_problem_of_other_sizes_is_refused():
    controller = arbitrary_controller(random_model(0, 4, 2, 1.0), 5)
    with pytest.raises(InputError, match="other actions"):
        Player(controller, Shape(3, 3, 2, 1.0))
    with pytest.raises(InputError, match="shorter horizon"):
        recorded(simulator_of(random_model(0, 4, 3, 1.0)), 1, controller)
