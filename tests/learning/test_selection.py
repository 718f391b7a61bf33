import gymnasium
import numpy as np
import pytest

from basecamp_dist import TabularModel
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.evaluation import measure
from basecamp_dist.loop.form import Form
from basecamp_dist.loop.selection import Selection
from basecamp_dist.problems.load import load_problem
from tests.plain import exact_value, random_controller, random_problem, sampling
from tests.policy_value import policy_value
from workers.policies.window import WindowController
from workers.scores import Scores


def bandit(edge):
    """Both arms pay the same noise of size 10, and arm 1 pays `edge` more."""
    reward = [[-10, 10], [edge - 10, edge + 10]]
    problem = load_problem(TabularModel([0.5, 0.5], np.full((2, 2, 2), 0.5), np.ones((2, 2, 1)), reward), horizon=1)
    tables = [WindowController.of(np.zeros((1, 2), np.int32), np.full((1, 1, 1), a), np.zeros(1), 0) for a in (0, 1)]
    return problem, [Candidate(table, None, 0) for table in tables]


@pytest.mark.parametrize("seed", range(5))
def test_common_random_numbers_resolve_a_gap_far_below_the_noise(seed):
    problem, (worse, better) = bandit(0.01)
    selection = Selection(alpha=None, beta=0.05)
    with sampling(problem, seed) as sampler:
        selection.race(sampler, [worse], 100, 1)
        (won,) = selection.race(sampler, [better], 100, 2)
        (lost,) = selection.race(sampler, [worse], 100, 3)
    assert won.won and won.lead == pytest.approx(0.01) and not lost.won
    assert selection.best.candidate is better


def test_a_win_below_alpha_is_no_gain():
    problem, (worse, better) = bandit(0.01)
    for alpha, gained in [(0.1, False), (0.001, True)]:
        selection = Selection(alpha, 0.05)
        with sampling(problem) as sampler:
            selection.race(sampler, [worse], 100, 1)
            assert [(t.won, t.gained) for t in selection.race(sampler, [better], 100, 2)] == [(True, gained)]


def test_small_wins_never_add_up_to_a_gain():
    """Winners' leads are biased upward, so a sum of them would show progress among policies that are all alike."""
    reward = np.random.default_rng(0).permuted(np.tile([-1.0, 1.0], (40, 20)), axis=1)
    model = TabularModel(np.full(40, 1 / 40), np.full((40, 40, 40), 1 / 40), np.ones((40, 40, 1)), reward)
    problem, trials = load_problem(model, horizon=1), []
    arms = [Candidate(WindowController.constant(problem.simulator.shape, a), None, 0) for a in range(40)]
    with sampling(problem) as sampler:
        for run in range(10):
            selection = Selection(None, 0.05)
            trials += [selection.race(sampler, [arm], 200, 100 * run + k)[0] for k, arm in enumerate(arms)][1:]
    assert sum(trial.won for trial in trials) > 15 and sum(trial.gained for trial in trials) <= 2


def test_a_losers_value_is_told_from_the_holders():
    problem, (worse, better) = bandit(0.5)
    selection = Selection(None, 0.05)
    with sampling(problem) as sampler:
        selection.race(sampler, [better], 1_000_000, 1)
        (lost,) = selection.race(sampler, [worse], 100, 2)
    assert lost.stderr < 0.1 and lost.value == pytest.approx(0, abs=4 * lost.stderr)


def close_call():
    """Arm 1 earns 0.5 less, with noise of its own. A race of 100 episodes has a standard error of about 1.4."""
    reward = [[-10, 10, -10, 10], [-10.5, -10.5, 9.5, 9.5]]
    model = TabularModel(np.full(4, 0.25), np.full((2, 4, 4), 0.25), np.ones((2, 4, 1)), reward)
    return load_problem(model, horizon=1), bandit(0)[1]


def test_a_short_race_seldom_overturns_a_long_one():
    (problem, (better, worse)), lost = close_call(), 0
    with sampling(problem) as sampler:
        for run in range(100):
            selection = Selection(None, 0.05)
            selection.race(sampler, [better], 10_000, 2 * run)
            lost += selection.race(sampler, [worse], 100, 2 * run + 1)[0].won
    assert lost < 8  # a bar of half a standard error would lose about 20


def test_a_stream_of_slightly_worse_challengers_seldom_unseats_the_best():
    (problem, (better, worse)), kept = close_call(), 0
    with sampling(problem) as sampler:
        for run in range(100):
            selection = Selection(None, 0.05)
            selection.race(sampler, [better], 100, 100 * run)
            kept += not any(selection.race(sampler, [worse], 100, 100 * run + k)[0].won for k in range(1, 11))
    assert kept > 45  # about 63 are to be expected; a fixed bar of half a standard error would keep 11


@pytest.mark.parametrize("how", ["race", "compare"])
@pytest.mark.parametrize("seed", range(4))
def test_the_best_of_many_wins(seed, how):
    problem, _ = random_problem(seed, 6)
    rng, selection = np.random.default_rng(seed), Selection(None, 0.05)
    field = [Candidate(random_controller(rng, problem.simulator.shape), None, 0) for _ in range(8)]
    with sampling(problem) as sampler:
        selection.race(sampler, field, 20_000, 1) if how == "race" else selection.compare(sampler, field, 20_000)
    exact = [policy_value(problem.model, c.controller, 6, 1.0) for c in (selection.best.candidate, *field)]
    assert exact[0] >= max(exact) - 4 * selection.best.stderr


def test_merged_scores_equal_those_of_the_whole():
    returns = np.random.default_rng(0).normal(1e6, 1, size=(3, 100))
    merged = Scores.merge([Scores.of(returns[:, :13]), Scores.of(returns[:, 13:])])
    assert merged.mean == pytest.approx(returns.mean(axis=1)) and merged.scatter / 99 == pytest.approx(np.cov(returns))


def test_the_interval_covers_the_exact_value_95_times_in_100():
    problem, _ = random_problem(0, 8, discount=0.9)
    controller = random_controller(np.random.default_rng(0), problem.simulator.shape)
    exact, covered, trials = policy_value(problem.model, controller, 8, 0.9), 0, 1000
    with sampling(problem) as sampler:
        for trial in range(trials):
            found = measure(sampler, controller, 300, f"trial {trial}").evaluation
            covered += found.ci_low <= exact <= found.ci_high
    assert covered / trials == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / trials) ** 0.5)


def test_the_reported_value_is_not_biased_by_selection(learn):
    """Candidates from few samples, chosen on few episodes, would flatter any value taken from those episodes."""
    errors = []
    for seed in range(40):
        result = learn("tiger", horizon=5, method="paper", episodes=200, iterations=5, max_steps=40_000, seed=seed)
        errors.append((result.value - exact_value("tiger", result.policy)) / max(result.stderr, 1e-9))
    assert abs(np.mean(errors)) < 3 / 40**0.5
    assert np.mean(np.abs(errors) <= 1.96) >= 0.95 - 3 * (0.95 * 0.05 / 40) ** 0.5


class Dawdle(gymnasium.Env):
    """Action 1 ends the episode and pays."""

    action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(action), bool(action), False, {}


def test_a_contestant_that_never_ends_its_episodes_does_not_make_a_race_dear():
    problem = load_problem(Dawdle, horizon=500)
    field = [Candidate(WindowController.constant(problem.simulator.shape, a), None, 0) for a in (0, 1)]
    with sampling(problem) as sampler:
        sampler.spent.length = 1.0
        assert [trial.won for trial in Selection(None, 0.05).race(sampler, field, 5000, 1)] == [False, True]
    assert sampler.spent.steps <= 2 * 5000


def test_a_policy_succeeds_its_own_earlier_version_unless_it_is_behind():
    reward = np.random.default_rng(0).permuted(np.tile([-1.0, 1.0], (40, 20)), axis=1)
    reward[-1] -= 0.5
    model = TabularModel(np.full(40, 1 / 40), np.full((40, 40, 40), 1 / 40), np.ones((40, 40, 1)), reward)
    problem, wins = load_problem(model, horizon=1), {}
    for line in ("same", None):
        arms = [WindowController.constant(problem.simulator.shape, action) for action in range(40)]
        selection = Selection(None, 0.05)
        with sampling(problem) as sampler:
            field = [Candidate(arm, None, 0, line) for arm in arms]
            races = [selection.race(sampler, [each], 400, i) for i, each in enumerate(field)]
        wins[line] = [trial.won for (trial,) in races]
    assert sum(wins["same"]) > 25 > 10 > sum(wins[None]) and not wins["same"][-1]


def lead_of(lead, stderr, line="network"):
    return Trial(Candidate(None, None, 0, line), 0.0, 0.0, lead, stderr, won=False, gained=False)


def test_a_few_lucky_episodes_do_not_make_up_for_a_known_risk():
    risky = Form().after(lead_of(-5, 3), 25)  # One episode's lead has the deviation 15.
    assert Form().leads_clearly(lead_of(2, 0.2), 4, 2) and not risky.leads_clearly(lead_of(2, 0.2), 4, 2)
    assert risky.leads_clearly(lead_of(2, 0.02), 400, 2)


def test_the_leads_of_one_line_of_training_add_up():
    slight = lead_of(1.5, 1)
    assert not Form().leads_clearly(slight, 8, 2) and Form().after(slight, 8).leads_clearly(slight, 8, 2)
    assert not Form().after(lead_of(1.5, 1, line=None), 8).leads_clearly(slight, 8, 2)
