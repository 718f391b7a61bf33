"""The filter passes over blocks of states that seldom give an observation. That must not cost it a likely state."""

import numpy as np
import pytest

from tests.refit.plain import enumerated
from workers.playing import Player
from workers.policies.belief import BeliefController
from workers.reducers.em.counts import Counts, Estimator
from workers.reducers.em.episodes import Episodes
from workers.shape import Shape

STATES, HERE, ELSEWHERE = 40, 3, 35  # three blocks
EYE = np.eye(STATES, dtype=np.float32)


def sensor():
    """[observations, states]. Observation 1 is usual in one state, and rare in all others."""
    alarm = np.where(EYE[ELSEWHERE], 0.9, 1e-4)
    return np.array([1 - alarm, alarm], np.float32)


@pytest.mark.parametrize(("doubt", "likeliest"), [(0, HERE), (5e-5, HERE), (1e-3, ELSEWHERE)])
def test_a_rare_observation_is_weighed_against_the_belief(doubt, likeliest):
    """Nothing moves, and the policy names the likeliest state."""
    start, actions = (1 - doubt) * EYE[HERE] + doubt * EYE[ELSEWHERE], np.arange(STATES)
    tables = np.tile(EYE, (STATES, 1, 1)), np.tile(sensor(), (STATES, 1, 1))
    controller = BeliefController(start, *tables, EYE, actions, np.array([0, STATES]), np.zeros(2, int), 1.0)
    player = Player(controller, Shape(STATES, 2, 2, 1.0))
    assert player.step(player.start(0, -1), 1) == likeliest == (start * sensor()[1]).argmax()


def test_the_e_step_explains_a_rare_observation_by_the_state_that_is_certain():
    payoffs, earned = np.ones((1, 2, 1, STATES), np.float32), np.zeros((1, STATES))
    counts = Counts(1e6 * EYE[HERE], 1e6 * EYE[None], 1e6 * sensor()[None], payoffs, earned, EYE[None, :0])
    data = Episodes(np.array([0, 2]), np.array([1, 0], np.int32), np.zeros(2, np.uint8), np.zeros(2))
    likelihoods, sums = enumerated(counts, data)
    estimator = Estimator(counts)
    assert estimator.likelihoods(data, np.arange(1)) == pytest.approx(likelihoods, abs=1e-3)
    assert estimator.expected(data, np.arange(1)).observation_counts == pytest.approx(sums.observation_counts, abs=1e-3)
