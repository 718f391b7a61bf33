import numpy as np
import pytest

from basecamp_dist.learners.windows.sweep import layer_spanner
from basecamp_dist.planning.oracles import average_oracle
from basecamp_dist.planning.spanner import Points, barycentric_spanner
from tests.learning.models import pooled_mdp, sampled_stack
from tests.plain import all_policies, follow, random_problem, reachable


def assert_spans(members, points):
    coefficients = np.linalg.lstsq(members.T, points.T)[0]
    assert members.T @ coefficients == pytest.approx(points.T, abs=1e-8)
    assert np.abs(coefficients).max() <= 2 + 1e-6
    assert len(members) == np.linalg.matrix_rank(points, tol=1e-9)


def finite_oracle(points):
    def oracle(directions):
        best = (directions @ points.T).argmax(axis=1)
        return Points(points[best], best[:, None], 0 * best)

    return oracle


@pytest.mark.parametrize("seed", range(40))
def test_finite_sets_of_any_rank(seed):
    rng = np.random.default_rng(seed)
    dimension = rng.integers(1, 9)
    rank = rng.integers(1, dimension + 1)
    points = rng.normal(size=(60, rank)) * rng.lognormal(0, 2, size=(60, 1)) @ rng.normal(size=(rank, dimension))
    points /= np.abs(points).max()
    found = barycentric_spanner(finite_oracle(points), dimension)
    assert np.array_equal(points[found.actions[:, 0]], found.points)
    assert_spans(found.points, points)


def test_the_origin_alone_has_one_member():
    assert len(barycentric_spanner(finite_oracle(np.zeros((3, 4))), 4).actions) == 1


@pytest.mark.parametrize(("states", "observations", "step"), [(3, 2, 2), (4, 3, 1), (2, 5, 1), (4, 4, 0)])
@pytest.mark.parametrize("seed", range(3))
def test_every_deterministic_policy_has_coefficients_within_two(seed, states, observations, step):
    problem, _ = random_problem(seed, 3, states=states, observations=observations)
    stack, samples = sampled_stack(problem, window=1, episodes=150, min_count=4)

    def distribution(policy):
        return follow(stack.mdp, policy, step + 1)[1][:observations]

    found = layer_spanner(stack.mdp, samples[step], step, stack.shape)
    members = np.array([distribution(lambda _, node, table=table: table[node]) for table in found.actions])
    assert_spans(members, np.array([distribution(p) for p in all_policies(reachable(stack.mdp, step + 1), 2)]))


@pytest.mark.parametrize("seed", range(5))
def test_the_average_oracle_reports_its_policies_time_shares(seed):
    mdp, _ = pooled_mdp(seed, 30, 1.0, nodes=4)
    found = average_oracle(mdp, 30, np.array([0, 1, 1, -1]), 2)(np.array([[1.0, 0.0], [-1.0, 0.0]]))
    for point, table in zip(found.points, found.actions, strict=True):
        for group, pays in enumerate(([1.0, 0, 0, 0], [0, 1.0, 1, 0])):
            paying = mdp._replace(rows=mdp.rows._replace(reward=np.array([pays, pays]).T))
            visits = follow(paying, lambda _, node, table=table: table[node], 31)[0] - pays[0]
            assert point[group] == pytest.approx(visits / 30, abs=1e-5)
    assert found.points[0, 0] >= found.points[1, 0]
