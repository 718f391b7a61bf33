import numpy as np
import pytest

from basecamp_dist import TabularModel
from tests.plain import exact_value


@pytest.mark.parametrize("problem", ["lock", "lock:actions=4", "lock:accuracy=0.8,seed=3"])
def test_one_sweep_opens_a_long_lock(learn, problem):
    result = learn(problem, horizon=80, iterations=1)
    assert result.method == "layered" and exact_value(problem, result.policy) > 0.95


def test_uniform_exploration_does_not_and_says_that_it_saw_no_reward(learn):
    result = learn("lock", horizon=80, iterations=1, spanner=False)
    assert result.value == 0 and "No reward was ever seen" in result.warnings[0]


def test_the_window_grows_until_it_holds_the_clue_and_then_the_run_stops(learn):
    """The first step shows a coin, the next two show nothing, and the last pays for naming it."""
    shown = np.full((4, 2, 2, 2), 0.5)
    shown[0] = np.eye(2)
    reward = np.zeros((4, 2, 2))
    reward[3] = np.eye(2)
    model = TabularModel([0.5, 0.5], [np.eye(2)] * 2, shown, reward)
    result = learn(model)
    assert exact_value(model, result.policy) == pytest.approx(1) and result.window == 3
    assert "no longer helps" in result.stop_reason and "changes with time" in result.method_reason
    assert exact_value(model, learn(model, window=2, iterations=3).policy) == pytest.approx(0.5)
