"""Hidden states that emit the parts themselves."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from gymnasium.spaces import Box, MultiDiscrete
from scipy.stats import norm

import basecamp_dist as bc
from basecamp_dist.learners.hidden_states.budget import reads_parts
from basecamp_dist.problems.load import load_problem
from benchmarks.compiled_problems import presses
from benchmarks.plants import Gauges
from tests.gym.environments import Scripted
from tests.refit.plain import random_counts
from tests.trees.test_runs import play
from workers.policies.parts import Encoding
from workers.reducers.em.counts import Estimator
from workers.reducers.em.emissions import Emissions, jittered
from workers.reducers.em.episodes import Episodes, Readings
from workers.reducers.em.merge import messages

ENCODING = Encoding(np.array([0, 3]), np.array([10.0, 0]), np.array([2.0, 1]))
MEANS, SPREADS, CHANCES = np.array([8.0, 10, 13]), np.array([1.0, 2, 1.5]), np.eye(3) * 0.7 + 0.1


def moments(arrivals=1e6):
    """Of three states that emit as above, after either of two moves."""
    scores = (MEANS - 10) / 2
    return np.tile(arrivals * np.vstack([np.ones(3), scores, scores**2 + (SPREADS / 2) ** 2, CHANCES]), (2, 1, 1))


def density(reading):
    """[states], of the amount's standard score."""
    return 2 * norm.pdf(reading[0], MEANS, SPREADS) * CHANCES[int(reading[1])]


def test_the_e_step_matches_a_sum_over_all_paths():
    rng, offsets = np.random.default_rng(0), np.array([0, 4, 5, 10])
    counts = replace(random_counts(rng, 3, observations=1, bins=1), moments=moments().astype(np.float32))
    moves, parts = rng.integers(2, size=10, dtype=np.int32), np.column_stack([rng.normal(10, 2, 10), np.arange(10) % 3])
    came = np.where(np.isin(np.arange(10), offsets), -1, np.roll(moves, 1))
    data = Episodes(offsets, moves, np.zeros(10, np.uint8), np.zeros(10), Readings(ENCODING, parts, came))
    likelihoods, sums, visits = [], np.zeros_like(counts.moments), np.zeros(3)
    for low, high in itertools.pairwise(offsets):
        paths = np.array(list(itertools.product(range(3), repeat=high - low))).T
        chances = counts.initial()[paths[0]].astype(float)
        for t, here, there in zip(range(low, high), paths, paths[1:], strict=False):
            chances *= counts.transition()[moves[t], here, there] * density(parts[t])[there]
        likelihoods.append(np.log(chances.sum()))
        posteriors = [np.bincount(states, chances / chances.sum()) for states in paths]
        visits += sum(posteriors)
        for t, posterior in zip(range(low, high), posteriors[1:], strict=False):
            sums[moves[t]] += np.outer(ENCODING(parts[t : t + 1]), posterior)
    estimator, every = Estimator(counts), np.arange(3)
    np.testing.assert_allclose(estimator.likelihoods(data, every), likelihoods, atol=1e-3)
    np.testing.assert_allclose(estimator.expected(data, every).moments, sums, atol=1e-3)
    np.testing.assert_allclose(np.multiply(*messages(counts, data, every)).sum(axis=1), visits, atol=1e-3)


def test_emissions_are_pooled_over_the_moves_unless_they_differ():
    few = moments(20)
    few[1, 1] += 1  # well within chance
    few[1, 3:] = few[1, :2:-1]  # far beyond it
    means = Emissions.of(few, ENCODING).means
    assert np.abs(means[0, 1] - means[1, 1]).max() < 0.005
    assert means[0, 3, 0] > 0.7 and means[1, 3, 0] < 0.2


def test_the_planners_symbols_have_the_chances_of_drawn_readings():
    rng = np.random.default_rng(1)
    table = Emissions.of(moments(), ENCODING).symbols(rng)[0]
    for state in range(3):
        readings = zip(
            rng.normal(MEANS[state], SPREADS[state], 1500), rng.choice(3, 1500, p=CHANCES[state]), strict=True
        )
        shown = np.bincount([density(reading).argmax() for reading in readings], minlength=3) / 1500
        np.testing.assert_allclose(table[:, state], shown, atol=0.04)


def test_jitter_leaves_the_moments_of_some_distribution():
    moved = jittered(moments(3), ENCODING, np.random.default_rng(2).normal(size=(6, 3))) / 3
    np.testing.assert_allclose([moved[:, 0], moved[:, 3:].sum(axis=1)], 1, rtol=1e-5)
    np.testing.assert_allclose(moved[0, 2] - moved[0, 1] ** 2, (SPREADS / 2) ** 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("space", "read"),
    [(Box(-9, 9, (3,)), True), (MultiDiscrete([3, 4]), False), (Box(-9, 9, (200,)), False), (Box(0, 1, (9,)), False)],
)
def test_parts_are_read_where_symbols_lose_something_and_they_are_few_enough(space, read):
    def draw():
        return np.eye(9)[np.random.randint(9)] if space.shape == (9,) else space.sample()  # one-hot is numbered exactly

    problem = load_problem(lambda: Scripted(lambda: (draw(), 0.0, False, False, {}), draw(), space), horizon=5)
    assert reads_parts(problem.simulator.shape) == read


@pytest.fixture(scope="module")
def gauges(tmp_path_factory):
    out = tmp_path_factory.mktemp("gauges") / "run"
    return bc.learn(Gauges, method="pooled", max_steps=200_000, workers=0, out=out)


def test_three_telling_gauges_are_found_among_forty_and_the_policy_earns_its_value(gauges):
    """The true model's filter earns 86, and the best use of one reading 63."""
    totals = play(bc.load_policy(gauges.run).agent(), Gauges(), 200)
    assert gauges.hidden_states and totals.mean() > 82
    assert totals.mean() == pytest.approx(gauges.value, abs=4 * math.hypot(gauges.stderr, totals.std() / 200**0.5))
    first, last = (int(number) for number in re.findall(r"\d+", next(iter(gauges.importance))))
    assert any(first <= gauge <= last for gauge in Gauges.TELLING)  # Forty parts are measured in groups.


def test_weights_that_do_not_fit_the_parts_are_refused(gauges, tmp_path):
    policy = bc.load_policy(gauges.run)
    short = replace(policy.controller, weights=policy.controller.weights[:, :-1])
    with pytest.raises(bc.InputError, match="do not fit the parts"):
        replace(policy, controller=short).save(tmp_path / "policy.zip")


@pytest.mark.slow
def test_a_compiled_simulator_plays_it_as_the_agent_does(learn):
    result = learn(presses(), method="pooled", max_steps=1_500_000, see_rewards=True)
    totals = play(result.policy.agent(), bc.make_env(presses()), 150)
    assert result.hidden_states and result.value > 215
    assert totals.mean() == pytest.approx(result.value, abs=4 * math.hypot(result.stderr, totals.std() / 150**0.5))
