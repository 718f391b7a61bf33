import numpy as np
import pytest

from basecamp_dist.planning.induction import plan_layers, plan_pooled
from basecamp_dist.planning.mdp import Mdp, sparse_rows
from basecamp_dist.planning.oracles import step_oracle
from tests.learning.models import pooled_mdp, sampled_stack
from tests.plain import all_policies, edges, follow, random_problem, reachable
from workers.shape import Shape


def assert_optimal(plan, mdp, shape):
    policies = all_policies(reachable(mdp, shape.horizon), shape.actions)
    best = max(follow(mdp, policy, shape.horizon, shape.discount)[0] for policy in policies)
    assert plan.value == pytest.approx(best)
    assert earned(plan, mdp, shape) == pytest.approx(best)


def earned(plan, mdp, shape):
    return follow(mdp, lambda step, node: plan.actions[plan.rows[step], node], shape.horizon, shape.discount)[0]


@pytest.mark.parametrize("discount", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_layered_plans_match_brute_force(seed, discount):
    problem, _ = random_problem(seed, 3, discount, observations=2)
    stack, _ = sampled_stack(problem, window=1, episodes=60, min_count=5)
    assert_optimal(plan_layers(stack.mdp, stack.shape), stack.mdp, stack.shape)


@pytest.mark.parametrize("discount", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_pooled_plans_match_brute_force(seed, discount):
    mdp, shape = pooled_mdp(seed, 4, discount)
    assert_optimal(plan_pooled(mdp, shape), mdp, shape)


@pytest.mark.parametrize("discount", [0.99, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_long_pooled_plans_match_plain_value_iteration(seed, discount):
    mdp, shape = pooled_mdp(seed, 1500, discount, nodes=5)
    values = np.zeros(5)
    for _ in range(shape.horizon):
        ahead = [[sum(p * values[to] for p, _, to in edges(mdp, z, a)) for a in range(2)] for z in range(5)]
        values = (mdp.rows.reward + discount * np.array(ahead)).max(axis=1)
    plan = plan_pooled(mdp, shape)
    assert plan.value == pytest.approx(values[0], rel=1e-3)
    assert earned(plan, mdp, shape) == pytest.approx(values[0], rel=1e-3)


@pytest.mark.parametrize("toll", [0.0, -0.01])
def test_an_advantage_far_below_rounding_still_decides(toll):
    """A chain that forgets by half each step: the first action's advantage is about 2**-3000."""
    horizon = 3000
    code = np.random.default_rng(0).integers(2, size=horizon)
    good = np.array([0.7, 0.2])[None, :, None] + 0.1 * (code[:, None] == np.arange(2))[:, None, :]
    chance = np.stack([good, 1 - good], axis=-1).reshape(-1, 2, 2)
    reward = np.full((2 * horizon, 2), toll)
    reward[-2:] += good[-1]
    first = 2 * np.arange(horizon)
    targets = (np.repeat((first + 2) % (2 * horizon), 2)[:, None] + [0, 1, 0, 1]).astype(np.int32)
    mdp = Mdp(sparse_rows(chance, reward, targets, 0.0), np.stack([first, first + 2], 1), np.eye(2)[0], targets, 0)
    assert np.array_equal(plan_layers(mdp, Shape(2, 2, horizon, 1.0)).actions[0], np.repeat(code, 2))
    found = step_oracle(mdp, horizon - 1, np.arange(2), 2)(np.array([[1.0, 0.0]]))
    assert np.array_equal(found.actions[0], np.repeat(code, 2))
