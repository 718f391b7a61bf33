import numpy as np
import pytest

from basecamp_dist import TabularModel
from basecamp_dist.analysis import informed_bound as informed
from basecamp_dist.analysis.exact import observed_bound
from basecamp_dist.analysis.informed_bound import informed_bound
from basecamp_dist.problems.models.builtin import lock, tiger
from tests.plain import optimum
from tests.problems.dense import random_arrays


@pytest.mark.parametrize("seed", range(6))
def test_it_is_never_below_the_optimum_and_reaches_it_given_the_effort(seed, monkeypatch):
    arrays, discount = random_arrays(seed, 4, 2, 2), (1.0, 0.8)[seed % 2]
    model, best = TabularModel(**arrays), optimum(arrays, 5, discount)
    assert informed_bound(model, 5, discount) == pytest.approx(best, abs=3e-3 * abs(best))
    monkeypatch.setattr(informed, "MAX_POINTS", 4)
    assert best - 1e-9 <= informed_bound(model, 5, discount) <= observed_bound(model, 5, discount) + 1e-9


@pytest.mark.slow
def test_tiger_is_bounded_closely_at_any_horizon(monkeypatch):
    monkeypatch.setattr(informed, "MAX_POINTS", 40)
    assert informed_bound(tiger(), 10**6, 0.95) == pytest.approx(19.3714, abs=2e-3)
    short, long = informed_bound(tiger(), 300, 1.0), informed_bound(tiger(), 10**6, 1.0)
    assert 1.05 < short / 300 < long / 10**6 < 1.1


def test_time_varying_tables_and_seen_rewards():
    assert informed_bound(lock(50), 50, 1.0) == pytest.approx(1)
    blind = TabularModel([0.5, 0.5], [np.eye(2)] * 2, np.ones((2, 2, 1)), np.eye(2))
    assert [informed_bound(blind, 10, 1.0, cuts) for cuts in ((), (0.5,))] == pytest.approx([5, 9.5])
