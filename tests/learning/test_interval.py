"""The interval, against distributions whose means are known."""

import numpy as np
import pytest
from scipy import stats

from basecamp_dist.loop.interval import interval
from workers.scores import TAIL_LENGTH, Scores, Tails

RUNS = 1000
LEAST = 0.95 - 3 * (0.95 * 0.05 / RUNS) ** 0.5


def intervals(draw, count, others):
    """Each of many runs has a sample, and earlier episodes of the same distribution."""
    rng = np.random.default_rng(0)
    for _ in range(RUNS):
        sample = draw(rng, count)
        yield sample, interval(Scores.with_tails(sample[None]), Tails(), Tails.of(draw(rng, others)))


def test_merged_moments_and_tails_are_those_of_all_the_returns():
    returns = np.random.default_rng(0).lognormal(size=(2, 1000)) * [[1e90], [-1]]
    merged = Scores.merge([Scores.with_tails(part) for part in np.split(returns, [1, 30, 700], axis=1)])
    assert merged.skewness == pytest.approx(stats.skew(returns / [[1e90], [1]], axis=1))
    for tails, own in zip(merged.tails, np.sort(returns), strict=True):
        assert tails.episodes == 1000 and (tails.lowest == own[:TAIL_LENGTH]).all()
        assert (tails.highest == own[::-1][:TAIL_LENGTH]).all()


def test_for_a_count_of_rare_events_it_is_wilsons():
    found = interval(Scores.with_tails((np.arange(20_000) < 5)[None] * 1.0), Tails(), Tails())
    assert found[:2] == pytest.approx(stats.binomtest(5, 20_000).proportion_ci(method="wilson"), rel=2e-3)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng, n: rng.normal(size=n), 0),
        (lambda rng, n: rng.exponential(size=n), 1),
        (lambda rng, n: 10 - 110.0 * (rng.random(n) < 0.03), 6.7),
    ],
)
def test_ordinary_returns_get_no_warning_and_students_width(draw, mean):
    found = list(intervals(draw, 500, 5000))
    assert np.mean([each.low <= mean <= each.high for _, each in found]) > LEAST
    assert np.mean([each.rare_return is not None for _, each in found]) < 0.02
    assert np.median([(each.high - each.low) / (2 * 1.965 * stats.sem(sample)) for sample, each in found]) < 1.1


@pytest.mark.parametrize("count", [2, 5, 20, 80, 300])
@pytest.mark.parametrize("chance", [0.5, 0.9, 0.99])
def test_few_episodes_that_agree_by_luck_still_hold_the_truth(count, chance):
    found = [each for _, each in intervals(lambda rng, n: 1.0 * (rng.random(n) < chance), count, 50)]
    assert np.mean([each.low <= chance <= each.high for each in found]) > LEAST
    assert all(each.low < each.high for each in found)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng, n: rng.lognormal(0, 2.5, n), np.exp(2.5**2 / 2)),
        (lambda rng, n: rng.normal(size=n) - 1e4 * (rng.random(n) < 5e-4), -5),
    ],
)
def test_the_runs_other_episodes_show_the_tail_that_a_sample_misses(draw, mean):
    found = [each for _, each in intervals(draw, 400, 20_000)]
    assert np.mean([each.low <= mean <= each.high for each in found]) > LEAST
    assert np.mean([each.rare_return is not None for each in found]) > 0.98


def test_a_loss_that_exploration_meets_often_and_the_policy_avoids_changes_nothing():
    rng = np.random.default_rng(0)
    sample, explored = Scores.with_tails(rng.normal(size=(1, 400))), -1e4 * (rng.random(20_000) < 0.2)
    assert interval(sample, Tails(), Tails.of(explored)) == interval(sample, Tails(), Tails())
    raced = Tails.of(np.append(rng.normal(size=2000), -1e4))  # But the policy itself has met it once.
    assert interval(sample, raced, Tails.of(explored)).low < -1e4 / 2400


def test_a_return_that_is_certain_has_no_width():
    assert interval(Scores.with_tails(np.ones((1, 1000))), Tails(), Tails.of(np.zeros(9000))) == (1, 1, None)
