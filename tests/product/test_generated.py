import numpy as np
import pytest

from basecamp_dist.analysis.exact import observed_bound, random_value
from basecamp_dist.problems.models.builtin import tiger
from benchmarks.generated import PROBLEMS, Generated, affine, maze, observable, qmdp_returns, reference


@pytest.mark.parametrize(("places", "seed"), [(30, 0), (30, 1), (80, 0), (150, 0), (300, 0)])
def test_a_mazes_goal_is_beyond_random_play_and_well_worth_reaching(places, seed):
    model, horizon = problem = maze(places, seed)
    walk = model.moves.toarray().reshape(4, places, places).mean(axis=0)
    (goal,) = np.flatnonzero(np.isclose(walk.diagonal(), 1))
    assert 0 < (model.start @ np.linalg.matrix_power(walk, horizon))[goal] < 1e-6
    assert np.count_nonzero(np.triu(walk + walk.T, 1)) == places - 1  # a tree, so there are walls and dead ends
    found, staying_put = reference(problem, episodes=30), -0.01 * horizon
    assert found.random < staying_put < staying_put + 5 < found.qmdp < found.bound < found.qmdp + 0.2


@pytest.mark.parametrize("make", [maze, observable])
def test_the_seed_decides_the_problem(make):
    assert make(12, 1) == make(12, 1) != make(12, 2)


@pytest.mark.parametrize(("name", "optimum", "random"), [("chain_step_cost", 2.2, -0.8), ("chain_fine", 3, -15.0625)])
def test_the_chains_allow_three_laps(name, optimum, random):
    assert reference(PROBLEMS[name](), episodes=5) == pytest.approx((random, optimum, 0, optimum))


def test_qmdp_earns_what_a_plain_recursion_gives():
    model, horizon = Generated(tiger(), 6)
    moves, sensor = (table.toarray().reshape(3, 2, 2) for table in (model.moves, model.sensor))

    def value(belief, left):
        if not left:
            return 0
        action = (model.mean_reward[0] @ belief).argmax()  # once the tiger is seen, both sides are worth the same
        joint = (belief @ moves[action]) * sensor[action].T
        later = sum(row.sum() * value(row / row.sum(), left - 1) for row in joint)
        return model.mean_reward[0, action] @ belief + model.discount * later

    returns = qmdp_returns(model, horizon, 40_000)
    assert returns.mean() == pytest.approx(value(model.start, horizon), abs=4 * returns.std() / 200)


def test_an_affine_change_moves_every_value_alike():
    model, horizon = maze(12)
    for value in (random_value, observed_bound):
        assert value(affine(model, 3, -2), horizon, 1) == pytest.approx(3 * value(model, horizon, 1) - 2 * horizon)
