"""The loop and its scheduler, with learners that only propose a bandit's arms."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from basecamp_dist import TabularModel
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import BORROWED, Cover
from basecamp_dist.loop.driver import State, drive
from basecamp_dist.loop.learner import Pace, Progress, Review
from basecamp_dist.loop.sampler import Behaviour
from basecamp_dist.loop.scheduler import BEHIND_WEIGHT, LAGGING_WEIGHT, PERSISTENCE, Scheduler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.problems.load import load_problem
from tests.plain import sampling
from workers.policies.window import WindowController
from workers.shape import Shape

ARMS = 100  # arm a pays a
BANDIT = load_problem(
    TabularModel([1], np.ones((ARMS, 1, 1)), np.ones((ARMS, 1, 1)), np.arange(ARMS)[:, None]), horizon=1
)


@dataclass
class Scripted:
    """Proposes these arms in turn, and then the last for ever."""

    name: str
    arms: list
    cost: float = 1e4
    novel: int = 0  # turns that reach new ground
    stride: Pace = Pace(2, 3)
    steps: int = 0  # that a turn simulates
    improving: int = 0  # turns that improve by its own measure
    turns: list = field(default_factory=list)

    def pace(self, sampler):
        return self.stride

    def update(self, sampler, cover, turn):
        self.turns.append(turn)
        sampler.charge(self.cost)
        sampler.spent.steps += self.steps
        yield 0.0

    def candidates(self):
        arm = self.arms[min(len(self.turns), len(self.arms)) - 1]
        return [Candidate(WindowController.constant(BANDIT.simulator.shape, arm), None, arm)]

    def review(self, outcome):
        if len(self.turns) <= self.novel:
            return Review({}, Progress.EXPLORING)
        return Review({}, Progress.IMPROVING if len(self.turns) <= self.improving else Progress.STALLED)

    def explorers(self, sampler):
        return []

    @property
    def iterations(self):
        return [turn.iteration for turn in self.turns]


class Glutton(Scripted):
    """Each turn simulates all the steps that it may."""

    def update(self, sampler, cover, turn):
        sampler.spent.steps += sampler.affordable(np.inf, least=100)
        yield from super().update(sampler, cover, turn)


def run(*learners, iterations=None, run_steps=np.inf, max_steps=np.inf, method=None):
    state = State(list(learners), Scheduler(iterations, method or learners[0].name), Selection(None, 0.05))
    with sampling(BANDIT) as sampler:
        sampler.run_steps, sampler.max_steps = run_steps, max_steps
        return drive(state, sampler, lambda share: None)


def test_a_learner_rests_after_its_patience_and_its_budget_grows():
    learner = Scripted("a", [80, 90])
    ending = run(learner)
    assert ending.best.size == 90 and "no longer helps" in ending.reason
    assert [turn.budget for turn in learner.turns] == [1, 2, 4, 8, 16]


def test_it_goes_on_longer_while_nothing_beats_random_play():
    learner = Scripted("a", [10])
    run(learner)
    assert len(learner.turns) == 1 + 3 * PERSISTENCE


def test_new_ground_keeps_it_going_whatever_is_paid():
    learner = Scripted("a", [90], novel=20)
    run(learner)
    assert len(learner.turns) == 23 and learner.turns[20].budget == 1


def test_a_dear_learner_without_gains_waits_for_one_that_gains_but_is_not_starved():
    quick, dear = (
        Scripted("quick", [55, 56, *range(72, 100)], stride=Pace(1, 30)),
        Scripted("dear", [52], cost=1e5, stride=Pace(1, 4)),
    )
    run(quick, dear)
    assert quick.iterations[:31] == list(range(1, 32))
    # With their races, one of its turns costs about seven of the other's. It is not yet behind after its first turn,
    # since no policy has clearly beaten random play by then.
    first_wait, second_wait = np.diff(dear.iterations[:3])
    assert dear.iterations[0] == 2 and 5 <= first_wait <= 10
    assert second_wait == pytest.approx(first_wait / LAGGING_WEIGHT, rel=0.2)


def test_on_a_slow_simulator_a_learner_far_behind_gets_a_smaller_share(monkeypatch):
    monkeypatch.setattr(Shape, "slow", True)
    ahead, near, far = (Scripted(str(arm), [arm], stride=Pace(1, 12)) for arm in (99, 98, 55))
    run(ahead, near, far)
    early = [sum(iteration < 14 for iteration in each.iterations) for each in (near, far)]
    assert early[0] >= 1.5 * early[1] >= 3


def test_a_large_gain_wakes_a_learner_at_rest_unless_it_had_one_turn_only():
    late = Scripted("late", [90] + [70] * 7 + [99], stride=Pace(1, 10))
    resting, once = (
        Scripted("resting", [60], 0, stride=Pace(1, 2)),
        Scripted("once", [61], stride=Pace(1, 1, single_turn=True)),
    )
    run(late, resting, once)
    assert resting.iterations[-2] < 9 < resting.iterations[-1] and once.iterations == [2]


def test_a_learner_waits_for_its_warm_up_or_for_the_others_to_rest():
    first, slow = Scripted("first", [80]), Scripted("slow", [90], stride=Pace(1, 1, warm_up=1e12))
    assert run(first, slow).best.size == 90 and slow.iterations[0] == 5


def test_a_number_of_iterations_binds():
    first, other = Scripted("first", [80]), Scripted("other", [70])
    assert run(first, other, iterations=12).reason == "all 12 iterations are done"
    assert len(first.turns) == 12 > len(other.turns)


def test_a_learner_borrows_a_share_of_the_others_explorers_for_their_uniform_steps():
    own, other = (Behaviour(WindowController.constant(BANDIT.simulator.shape, arm), 3.0) for arm in (0, 1))
    cover = Cover()
    cover.renew("a", [own])
    cover.renew("b", [other])
    with sampling(BANDIT) as sampler:
        mine, borrowed = cover.mixture("a", sampler)
    assert (mine.controller, mine.random_steps_only) == (own.controller, False)
    assert borrowed.controller is other.controller and borrowed.random_steps_only
    assert borrowed.share / (mine.share + borrowed.share) == pytest.approx(BORROWED)


def test_learners_without_progress_share_the_cost_and_not_the_turns():
    cheap, dear = Scripted("cheap", [90], stride=Pace(1, 30)), Scripted("dear", [90], cost=1e5, stride=Pace(1, 30))
    run(cheap, dear)
    assert 3 <= sum(iteration <= cheap.iterations[-1] for iteration in dear.iterations) <= 6


def test_endless_exploration_of_a_slow_simulator_starves_nobody(monkeypatch):
    monkeypatch.setattr(Shape, "slow", True)
    explorer, other = Scripted("explorer", [60], novel=20), Scripted("other", [90])
    run(explorer, other)
    assert other.iterations[0] == 2


def test_exploration_has_a_head_start_where_steps_are_cheap():
    explorer, other = Scripted("explorer", [60], novel=20), Scripted("other", [90])
    cheap = Scripted("cheap", [61], stride=Pace(1, 1, awaits_cover=False))
    run(explorer, other, cheap)
    assert other.iterations[0] == 22 and cheap.iterations[0] == 2


@pytest.mark.parametrize(("value", "turns"), [(50, 1), (70, 11)])
def test_a_cheap_learner_goes_on_during_the_head_start_only_while_it_leads(value, turns):
    """In the lead, it rests after each stalled turn, and the explorer's next turn wakes it."""
    explorer = Scripted("explorer", [60], novel=20)
    cheap = Scripted("cheap", [value], stride=Pace(1, 1, awaits_cover=False))
    run(explorer, cheap)
    assert sum(iteration <= 21 for iteration in cheap.iterations) == turns


def test_the_method_opens_the_run_and_is_bound_wherever_it_is_listed():
    other, method = Scripted("other", [70]), Scripted("method", [80])
    run(other, method, iterations=12, method="method")
    assert method.iterations == list(range(1, 13)) and other.iterations[0] == 2


@pytest.mark.parametrize(("run_steps", "starved"), [(1e8, False), (np.inf, True), (1e15, True)])
def test_a_tight_limit_on_steps_is_shared_by_steps_and_not_by_computing(run_steps, starved):
    quick = Scripted("quick", [80], steps=1e6, stride=Pace(1, 12))
    slow = Scripted("slow", [10, 20, 30, 99], cost=1e8, steps=1e6, improving=4)
    run(quick, slow, run_steps=run_steps)
    assert (slow.iterations[3] > 12) == starved


def test_a_learner_that_improves_by_its_own_measure_keeps_its_patience():
    learner = Scripted("a", [90], improving=10)
    run(learner)
    assert len(learner.turns) == 10 + 3


def test_a_late_learner_has_no_credit_for_its_wait():
    early = Scripted("early", [90], steps=1e5, stride=Pace(1, 30))
    late = Scripted("late", [90], stride=Pace(1, 30, warm_up=1e6))
    run(early, late)
    assert late.iterations[0] > 8 and len(set(early.iterations) & set(late.iterations[:10])) >= 8


def test_the_teacher_is_the_best_policy_of_another_learner():
    leader, pupil = Scripted("leader", [90]), Scripted("pupil", [60])
    run(leader, pupil)
    assert {turn.teacher for turn in leader.turns} == {None}
    assert {turn.teacher.candidate.size for turn in pupil.turns} == {90}


def test_a_learner_that_is_behind_but_improving_gets_a_smaller_share():
    leader = Scripted("leader", [99], stride=Pace(1, 40))
    behind = Scripted("behind", [10], improving=40, stride=Pace(1, 3))
    run(leader, behind)
    assert sum(10 < iteration <= 30 for iteration in behind.iterations) == pytest.approx(20 * BEHIND_WEIGHT, abs=1)


def test_a_turn_that_takes_all_the_steps_that_it_may_is_still_raced_although_the_next_turn_gets_none():
    opener = Scripted("opener", [10], steps=6000, stride=Pace(1, 1, single_turn=True))
    first, second = Glutton("first", [90]), Glutton("second", [99])
    ending = run(opener, first, second, max_steps=10_000)
    assert (ending.best.size, ending.limit, first.iterations, second.iterations) == (90, "steps", [2], [])


def test_a_learner_that_is_behind_and_improving_keeps_half_of_its_own_weight():
    leader = Scripted("leader", [99], stride=Pace(1, 3), improving=10**6)
    heavy = Scripted("heavy", [60], stride=Pace(1, 3, weight=4), improving=10**6)
    run(leader, heavy, iterations=60, method="heavy")
    assert len(heavy.turns) / len(leader.turns) == pytest.approx(4 * BEHIND_WEIGHT, rel=0.15)
