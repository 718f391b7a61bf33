"""The loop of the paper's Algorithm 3. It knows the learners only by their protocol."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Learner, Turn
from basecamp_dist.loop.sampler import OutOfSteps, Sampler, Spent
from basecamp_dist.loop.scheduler import Scheduler
from basecamp_dist.loop.selection import Selection
from workers.policies.window import WindowController
from workers.work import OutOfTime


@dataclass
class State:
    """All that a checkpoint holds."""

    learners: list[Learner]
    scheduler: Scheduler
    selection: Selection
    spent: Spent = field(default_factory=Spent)
    history: list[dict[str, Any]] = field(default_factory=list)  # each finished iteration's metrics
    seconds: float = 0.0  # of wall time, over all the commands that worked on the run
    phases: dict[str, float] = field(default_factory=dict)  # the driver's seconds in each


class Ending(NamedTuple):
    best: Candidate
    reason: str  # for people
    limit: Literal["time", "steps"] | None  # that cut the run short


Proposal = tuple[list[Candidate], float]  # a turn's candidates, and what they cost to find


def drive(state: State, sampler: Sampler, pause: Callable[[float], None]) -> Ending:
    """Iterate until the scheduler stops, or a limit does.

    `pause` is called, with the share of the iteration done, wherever the state is fit for a checkpoint.
    """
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


def _iterate(state: State, turns: list[Turn], sampler: Sampler, cover: Cover, pause: Callable[[float], None]) -> None:
    scheduler, selection, phase = state.scheduler, state.selection, sampler.phase
    candidates, costs = zip(*_take_turns(turns, sampler, cover, pause), strict=True)
    with phase("select"):
        trials = selection.choose(sampler, [each for own in candidates for each in own], sum(costs), scheduler.done + 1)
    row: dict[str, Any] = {"candidates": list(map(_row, trials)), "best": selection.best and _row(selection.best)}
    racing = sampler.take_cost() / max(len(trials), 1)
    for turn, own, cost in zip(turns, candidates, costs, strict=True):
        with phase("count"):
            row |= scheduler.record(
                turn, trials[: len(own)], (cost + racing * len(own)) / sampler.width, sampler, selection
            )
            cover.renew(turn.learner.name, turn.learner.explorers(sampler))
        trials = trials[len(own) :]
    scheduler.end_iteration()
    state.history.append({"iteration": scheduler.done, "steps": state.spent.steps} | row)
    with phase("select"):
        selection.measure_random(sampler)
    sampler.take_cost()


def _take_turns(turns: list[Turn], sampler: Sampler, cover: Cover, pause: Callable[[float], None]) -> list[Proposal]:
    """Side by side, unless a sweep needs checkpoints on its way, or the steps left are too few to share out."""
    if len(turns) == 1 or sampler.shape.time_varying or sampler.spent.steps > sampler.max_steps / 2:
        # A resumed iteration begins again with its first turn.
        return [_take(turn, sampler, cover, pause if turn is turns[0] else None) for turn in turns]
    proposals: dict[int, Proposal] = {}
    limits: list[Exception] = []

    def take(i: int, fork: Sampler) -> None:
        try:
            proposals[i] = _take(turns[i], fork, cover, None)
        except (OutOfTime, OutOfSteps) as limit:
            limits.append(limit)

    with sampler.forks(len(turns)) as forks:
        sampler.pool.side_by_side([partial(take, i, fork) for i, fork in enumerate(forks)])
    if limits:
        raise limits[0]
    return [proposals[i] for i in range(len(turns))]


def _take(turn: Turn, sampler: Sampler, cover: Cover, pause: Callable[[float], None] | None) -> Proposal:
    with sampler.phase("sample"):
        for share in turn.learner.update(sampler, cover, turn):  # ConstructMDP and BarySpannerPolicy
            if pause:
                pause(share)
    with sampler.phase("plan"):
        return turn.learner.candidates(), sampler.take_cost()  # the model's optimal policy


def _best(state: State, sampler: Sampler) -> Candidate:
    if state.selection.best:
        return state.selection.best.candidate
    untried = (
        each for learner in state.learners if learner.name == state.scheduler.method for each in learner.candidates()
    )
    return next(untried, Candidate(WindowController.constant(sampler.shape), None, 0))


def _row(trial: Trial) -> dict[str, Any]:
    about = {"kind": trial.candidate.kind.name, "size": trial.candidate.size, "promised": trial.candidate.promised}
    return about | {"value": trial.value, "stderr": trial.stderr, "won": trial.won}
