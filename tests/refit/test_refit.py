import json
from contextlib import closing
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.loop.driver import State, drive
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.scheduler import Scheduler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.planning import point_based
from basecamp_dist.planning.point_based import plan
from basecamp_dist.problems.load import load_problem, read_model
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.run.checkpoints import CLASSES
from basecamp_dist.run.fitted_file import pomdp_text
from storage.schemas.checkpoint import CHECKPOINT
from storage.schemas.policy import sizes_of
from tests.plain import sampling
from tests.refit.plain import model_of, random_model, tree_value
from workers.pools.inline_pool import InlinePool
from workers.work import OutOfTime


def rounds(problem, most, state=None, **limits):
    """The refit alone, until it has had this many rounds or rests. Returns it, its selection and the whole state."""
    state = state or State([HmmLearner()], Scheduler(None), Selection(None, 0.05))

    def pause(share):
        if state.scheduler.done == most:
            raise OutOfTime

    with closing(InlinePool(problem.simulator)) as pool:
        drive(state, Sampler(problem.simulator.shape, pool, 0, state.spent, **limits), pause)
    return state.learners[0], state.selection, state


def errand():
    """A corridor of 7 cells. Cell 0 shows which action pays in cell 6; the start is cell 2. Actions: left, right."""
    transition, observation, reward = np.zeros((2, 14, 14)), np.zeros((2, 14, 8)), np.zeros((2, 14))
    start = np.isin(np.arange(14), [2, 9]) / 2
    for state in range(14):
        side, cell = divmod(state, 7)
        observation[:, state, cell or 7 * side] = 1
        if cell == 6:
            transition[:, state], reward[:, state] = start, [1 - 2 * side, 2 * side - 1]
        else:
            transition[0, state, state - (cell > 0)] = transition[1, state, state + 1] = 1
    return TabularModel(start, transition, observation, reward)


def test_a_clue_is_fetched_and_carried():
    _, selection, _ = rounds(load_problem(errand(), horizon=45), 4)
    assert selection.best.value == 5  # 2 steps to the clue, 6 to the far end and 1 to choose


def crossroads(arm):
    """A T whose two upper ends pay 1 and -1. A side road from its foot ends at a sign that says which is which."""
    cells = [(0, y) for y in range(-1, arm + 1)] + [(x, arm) for x in range(-arm, arm + 1) if x]
    cells += [(x, -1) for x in range(1, arm + 1)]
    size = len(cells)
    transition, observation = np.zeros((4, 2 * size, 2 * size)), np.zeros((4, 2 * size, size + 1))
    start, reward = np.isin(np.arange(2 * size), [1, size + 1]) / 2, np.zeros((4, 2 * size))
    for state in range(2 * size):
        side, cell = divmod(state, size)
        x, y = cells[cell]
        observation[:, state, cell + side * (cell == size - 1)] = 1
        for action, place in enumerate([(x, y + 1), (x, y - 1), (x + 1, y), (x - 1, y)]):
            transition[action, state, side * size + (cells.index(place) if place in cells else cell)] = 1
        if y == abs(x) == arm:
            transition[:, state], reward[:, state] = start, 1 if (x > 0) == side else -1
    return TabularModel(start, transition, observation, reward)


@pytest.mark.parametrize("seed", range(3))
def test_the_planner_finds_a_long_detour_for_a_clue(seed):
    """7 steps to the sign, 7 back, 12 to an end and 1 to be paid."""
    assert plan(model_of(crossroads(6), 27), seed).promised == pytest.approx(0.98, abs=0.021)


def warehouse(size):
    """A ring of shelves, of which one holds the item. Actions: left, right, ask which shelf, and take.

    Asking shows the item's shelf, and the others show the agent's. Taking the item starts a new errand.
    """
    transition, observation = np.zeros((4, size**2, size**2)), np.zeros((4, size**2, size))
    start, reward = (np.arange(size**2) < size) / size, np.full((4, size**2), -0.1)
    for state in range(size**2):
        place, item = divmod(state, size)
        for action, move in enumerate((-1, 1, 0, 0)):
            transition[action, state, (place + move) % size * size + item] = 1
            observation[action, state, item if action == 2 else place] = 1
        reward[3, state] = 10 if place == item else -5
        if place == item:
            transition[3, state] = start
    return TabularModel(start, transition, observation, reward)


def test_a_question_with_many_answers_is_planned_for_when_branches_are_scarce(monkeypatch):
    ample = plan(model_of(warehouse(12), 30), 0).promised
    monkeypatch.setattr(point_based, "BRANCHES", 0)
    assert ample > 50 and plan(model_of(warehouse(12), 30), 0).promised == pytest.approx(ample, rel=0.05)


@pytest.mark.slow
def test_the_goal_seeker_links_a_clue_and_a_reward_that_random_play_seldom_meets_together():
    problem = load_problem(crossroads(3), horizon=28)
    found = rounds(problem, 5)[1].best.candidate.controller
    with sampling(problem) as sampler:
        fresh = sampler.score([found], 20_000, "test")
    assert fresh.mean[0] == pytest.approx(1, abs=4 * fresh.stderr(0) + 1e-9)


def ledge(length):
    """Action 0 steps along a ledge whose end pays 1. Action 1 stays. The other three fall, for good. All look alike."""
    transition, reward, gone = np.zeros((5, length + 1, length + 1)), np.zeros((5, length + 1)), length
    transition[0], transition[1], transition[2:, :, gone] = np.eye(gone + 1, k=1), np.eye(gone + 1), 1
    transition[0, gone, gone], reward[0, gone - 1], reward[2:, :gone] = 1, 1, -1
    observation = np.tile(np.eye(2)[np.arange(gone + 1) // gone], (5, 1, 1))
    return TabularModel(np.eye(gone + 1)[0], transition, observation, reward, discount=0.95)


def test_the_novelty_seeker_reaches_what_uniform_play_dies_before():
    """Uniform play gets to the end once in 4**12 episodes."""
    _, selection, _ = rounds(load_problem(ledge(12), horizon=30), 4)
    assert selection.best.value == pytest.approx(0.95**11)


def test_an_easy_problem_is_fitted_closely_and_soon_left_alone(tmp_path):
    problem = load_problem("tiger", horizon=30)
    refit, selection, _ = rounds(problem, 10)
    assert refit.rounds <= 5 and refit.counts.states == 2
    optimum = plan(model_of(problem.model, 30), 0).promised
    assert selection.best.value > optimum - 4 * selection.best.stderr

    path = tmp_path / "fitted.pomdp"
    path.write_text(pomdp_text(refit, problem.simulator.shape, problem.vocabulary))
    fitted = read_model(path)
    assert fitted.action_names == problem.model.action_names
    np.testing.assert_allclose(np.sort(fitted.mean_reward[0]), [[-1, -1], [-100, 10], [-100, 10]], atol=3)


@pytest.mark.parametrize(("edge", "fewest", "most"), [(0.0, 5, 9), (0.4, 2, 3)])
@pytest.mark.slow
def test_the_refit_looks_longer_while_nothing_beats_random_play(learn, edge, fewest, most):
    """A hidden coin pays 1 or -1, and one action pays `edge` on top."""
    coin = TabularModel([0.5, 0.5], np.full((2, 2, 2), 0.5), np.ones((2, 2, 1)), np.add([[edge], [0]], [1, -1]))
    metrics = json.loads(Path(learn(coin, horizon=5).run, "metrics.json").read_text())
    assert fewest <= sum("refit" in iteration for iteration in metrics["iterations"]) <= most


def test_a_stored_refit_goes_on_as_if_it_had_never_stopped():
    problem = load_problem("tiger", horizon=10)
    sizes = sizes_of(vars(problem.simulator.shape))
    stored = CHECKPOINT.load(CHECKPOINT.dump(rounds(problem, 1)[2], CLASSES, sizes), CLASSES, "it", sizes)
    resumed, whole = (CHECKPOINT.dump(rounds(problem, 2, state)[2], CLASSES, sizes) for state in (stored, None))
    assert resumed == whole


def test_nothing_is_fitted_while_every_reward_is_the_same():
    problem = load_problem(TabularModel([1], [[[1]], [[1]]], [[[1]], [[1]]], [[3], [3]]), horizon=10)
    refit, selection, _ = rounds(problem, 10)
    assert refit.rounds < 10 and selection.best is None
    assert pomdp_text(refit, problem.simulator.shape, problem.vocabulary) is None


@pytest.mark.parametrize("steps", [100, 200, 700, 5000])
def test_a_few_steps_are_never_overspent(steps):
    assert 0 < rounds(load_problem("tiger", horizon=10), 10, max_steps=steps)[2].spent.steps <= steps


@pytest.mark.parametrize(("first", "ends"), [(False, False), (True, False), (False, True), (True, True)])
def test_the_exported_model_has_the_same_optimum(first, ends, tmp_path):
    model = random_model(1, 3, 3, 0.9, first, ends)
    vocabulary = {"kind": "tabular", "actions": 2, "observations": 3 - ends}
    path = tmp_path / "fitted.pomdp"
    path.write_text(
        pomdp_text(HmmLearner(winning_rewards=model.reward), model.shape, vocabulary, plan(model, 0).controller)
    )
    exported = model_of(read_model(path), 3 + first)
    assert tree_value(exported) == pytest.approx(tree_value(model) * 0.9**first, abs=2e-3)


class Recall(gymnasium.Env):
    """Reset shows a bit. After a wait of random length, a prompt asks for it, and pays with noise."""

    observation_space, action_space = gymnasium.spaces.Discrete(4), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.bit, self.asked = int(self.np_random.integers(2)), False
        return self.bit, {}

    def step(self, action):
        if self.asked:
            return 2, float(action == self.bit) + self.np_random.normal(0, 0.2), True, False, {}
        self.asked = self.np_random.random() < 0.1
        return 2 + self.asked, 0.0, False, False, {}


def test_a_simulator_with_a_first_observation_an_end_and_noisy_rewards():
    refit, selection, _ = rounds(load_problem(Recall, horizon=40), 1)
    assert selection.best.value == pytest.approx(1 - 0.9**39, abs=4 * selection.best.stderr)
    assert selection.best.candidate.promised == pytest.approx(selection.best.value, abs=0.1)
    assert refit.counts.states < 16


def test_a_belief_policy_wins_a_run_and_plays_from_its_file(learn):
    result = learn(errand(), horizon=45, iterations=4, window=2)
    assert (result.policy_kind, result.value) == ("belief", 5)
    agent = bc.load_policy(result.run).agent()
    assert [agent.reset(), *map(agent.step, [1, 7, 1, 2, 3, 4, 5, 6])] == [0, 0, 1, 1, 1, 1, 1, 1, 1]
    assert [agent.reset(), *map(agent.step, [1, 0, 1, 2, 3, 4, 5, 6])] == [0, 0, 1, 1, 1, 1, 1, 1, 0]
    assert read_model(f"{result.run}/fitted.pomdp").states == result.hidden_states
    assert learn(errand(), horizon=45, iterations=2, window=2, refit=False).policy_kind == "window"
