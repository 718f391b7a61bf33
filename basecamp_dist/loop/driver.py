"""The main loop, which is Algorithm 3 of the BaSeCAMP paper (Golowich, Moitra and Rohatgi, 2022).

It knows the learners only by their protocol.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Learner, Metrics, Turn
from basecamp_dist.loop.sampler import OutOfSteps, Sampler, Spent
from basecamp_dist.loop.scheduler import Expense, Scheduler
from basecamp_dist.loop.selection import Selection, steps_for_race
from workers.policies.window import WindowController
from workers.work import OutOfTime

FORK_EPISODES = 64  # A turn beside others gets a share of the steps left, which must hold this many full episodes.
Pause = Callable[[float], None]  # It is given the share of the iteration that is done, and may take a checkpoint.


@dataclass
class State:
    """Everything that a checkpoint holds."""

    learners: list[Learner]
    scheduler: Scheduler
    selection: Selection
    spent: Spent = field(default_factory=Spent)
    history: list[Metrics] = field(default_factory=list)  # The metrics of each finished iteration.
    seconds: float = 0.0  # The wall time of all the commands that have worked on the run.
    phases: dict[str, float] = field(default_factory=dict)  # The driver's seconds in each phase.
    chunks: list[str] = field(default_factory=list)  # The files that hold the kept episodes, oldest first.
    extensions: int = 0  # How often the run has been given more budget.
    # What it had used when that last happened. The limits in its settings count from there.
    steps_before: int = 0
    seconds_before: float = 0.0


class Ending(NamedTuple):
    best: Candidate
    reason: str  # Why the run stopped, in words for the user.
    limit: Literal["time", "steps"] | None  # The limit that cut the run short, if one did.


class Proposal(NamedTuple):
    """A turn's candidates, and what it took to find them."""

    candidates: list[Candidate]
    cost: float
    steps: int


def drive(state: State, sampler: Sampler, pause: Pause) -> Ending:
    """Iterate until the scheduler or a limit stops the run. `pause` is called wherever the state can be saved."""
    cover = Cover()
    try:
        for learner in state.learners:
            cover.renew(learner.name, learner.explorers(sampler))
        if not state.selection.random:
            state.selection.measure_random(sampler)
        while turns := state.scheduler.next(state.learners, sampler, state.selection.best):
            _iterate(state, turns, sampler, cover, pause)
            pause(0.0)
    except OutOfTime:
        return Ending(_best(state, sampler), "the time limit was reached", "time")
    except OutOfSteps:
        return Ending(_best(state, sampler), "the limit on steps was reached", "steps")
    finally:
        sampler.settle()
    return Ending(_best(state, sampler), state.scheduler.reason, None)


def _iterate(state: State, turns: list[Turn], sampler: Sampler, cover: Cover, pause: Pause) -> None:
    """Take the turns, race their candidates, and tell each learner and the scheduler the result."""
    scheduler, selection, phase = state.scheduler, state.selection, sampler.phase
    # The steps are read from the history, since a run may have been resumed part of the way through this iteration.
    with sampler.keeping_back(steps_for_race(sampler, state.history[-1]["steps"] if state.history else 0)):
        taken = _take_turns(turns, sampler, cover, pause)
    # A turn that ran out of steps ends the run, but the others' policies are paid for, and are raced first.
    turns = [turn for turn, proposal in zip(turns, taken, strict=True) if proposal]
    proposals = [proposal for proposal in taken if proposal]
    if not proposals:
        raise OutOfSteps
    candidates = [each for proposal in proposals for each in proposal.candidates]
    steps_before_race = sampler.spent.steps
    # Each turn adds to the race's budget, and is charged for the race in proportion.
    stakes = [turn.learner.pace(sampler).race_share * each.cost for turn, each in zip(turns, proposals, strict=True)]
    with phase("select"):
        trials = selection.choose(sampler, candidates, sum(stakes), scheduler.done + 1)
    race = Expense(sampler.take_cost(), sampler.spent.steps - steps_before_race)
    row: Metrics = {"candidates": list(map(_row, trials)), "best": selection.best and _row(selection.best)}
    for turn, proposal, stake in zip(turns, proposals, stakes, strict=True):
        count = len(proposal.candidates)
        own_trials, trials = trials[:count], trials[count:]
        share = stake / sum(stakes) if stake else 0.0
        expense = Expense(proposal.cost + share * race.cost, proposal.steps + share * race.steps)
        with phase("count"):
            row |= scheduler.record(turn, own_trials, expense, sampler, selection)
            cover.renew(turn.learner.name, turn.learner.explorers(sampler))
    scheduler.end_iteration()
    state.history.append({"iteration": len(state.history) + 1, "steps": state.spent.steps} | row)
    if len(proposals) < len(taken):
        raise OutOfSteps
    with phase("select"):
        selection.measure_random(sampler)
    sampler.take_cost()  # The next turn is not charged for that measurement.


def _take_turns(turns: list[Turn], sampler: Sampler, cover: Cover, pause: Pause) -> list[Proposal | None]:
    """Take the turns side by side, unless a sweep needs checkpoints on its way or too few steps are left to divide."""
    few_left = max(sampler.budget / 2, len(turns) * FORK_EPISODES * sampler.shape.horizon)
    if len(turns) == 1 or sampler.shape.time_varying or sampler.max_steps - sampler.spent.steps < few_left:
        # A resumed iteration begins again with its first turn, so only that turn may be saved part of the way through.
        return [_take(turn, sampler, cover, pause if turn is turns[0] else None) for turn in turns]
    proposals: dict[int, Proposal | None] = {}
    late: list[OutOfTime] = []

    def take(i: int, fork: Sampler) -> None:
        try:
            proposals[i] = _take(turns[i], fork, cover, None)
        except OutOfTime as error:
            late.append(error)

    with sampler.forks(len(turns)) as forks:
        sampler.pool.side_by_side([partial(take, i, fork) for i, fork in enumerate(forks)])
    if late:
        raise late[0]
    return [proposals[i] for i in range(len(turns))]


def _take(turn: Turn, sampler: Sampler, cover: Cover, pause: Pause | None) -> Proposal | None:
    """Return None if the turn ran out of steps."""
    steps_before = sampler.spent.steps
    try:
        with sampler.phase("sample"):
            for share in turn.learner.update(sampler, cover, turn):  # The paper's ConstructMDP and BarySpannerPolicy.
                if pause:
                    pause(share)
    except OutOfSteps:
        return None
    with sampler.phase("plan"):
        return Proposal(_candidates(turn.learner, sampler), sampler.take_cost(), sampler.spent.steps - steps_before)


def _candidates(learner: Learner, sampler: Sampler) -> list[Candidate]:
    if not sampler.shape.ongoing:
        return learner.candidates()
    return [replace(each, controller=each.controller.without_clock()) for each in learner.candidates()]


def _best(state: State, sampler: Sampler) -> Candidate:
    """Return the incumbent. If no race was finished, fall back on an opening turn's policy or a constant one."""
    if state.selection.best:
        return state.selection.best.candidate
    opening = [learner for learner in state.learners if learner.pace(sampler).teaches]
    opening += [learner for learner in state.learners if learner.name == state.scheduler.method]
    untried = (each for learner in opening for each in _candidates(learner, sampler))
    return next(untried, Candidate(WindowController.constant(sampler.shape), None, 0))


def _row(trial: Trial) -> Metrics:
    about = {"kind": trial.candidate.kind.name, "size": trial.candidate.size, "promised": trial.candidate.promised}
    return about | {"value": trial.value, "stderr": trial.stderr, "won": trial.won}
