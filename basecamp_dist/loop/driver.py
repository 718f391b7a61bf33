"""The loop of the paper's Algorithm 3, which all methods share."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from basecamp_dist.learners.hidden_states.refit import Refit
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.evaluation import Evaluation, measure
from basecamp_dist.loop.learner import Method
from basecamp_dist.loop.sampler import OutOfSteps, Sampler, Spent
from basecamp_dist.loop.selection import Selection
from workers.policies.window import WindowController
from workers.work import OutOfTime


@dataclass
class State:
    """All that a checkpoint holds."""

    method: Method
    refit: Refit | None
    selection: Selection
    iterations: int | None  # the most to run
    spent: Spent = field(default_factory=Spent)
    history: list[dict[str, Any]] = field(default_factory=list)  # each finished iteration's metrics
    seconds: float = 0.0  # of wall time, over all the commands that worked on the run
    phases: dict[str, float] = field(default_factory=dict)  # the driver's seconds in each

    @property
    def finished(self) -> str | None:
        refitting = (
            self.refit and not self.refit.finished and self.method.rewarded and len(self.history) != self.iterations
        )
        return None if refitting else self.method.finished

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self.phases[name] = self.phases.get(name, 0.0) + time.monotonic() - began


class Ending(NamedTuple):
    best: Candidate
    reason: str  # for people
    limit: Literal["time", "steps"] | None  # that cut the run short


def drive(state: State, sampler: Sampler, pause: Callable[[float], None]) -> Ending:
    """Iterate until done or at a limit.

    `pause` is called, with the share of the iteration done, wherever the state is fit for a checkpoint.
    """
    try:
        if state.selection.random_value is None:
            played = _random_play(sampler)
            state.selection.random_value, state.selection.random_stderr = played.value, played.stderr
        while not (reason := state.finished):
            _iterate(state, sampler, pause)
            pause(0.0)
    except OutOfTime:
        return Ending(_best(state, sampler), "the time limit was reached", "time")
    except OutOfSteps:
        sampler.spent.steps, sampler.promised = sampler.spent.steps + sampler.promised, 0  # a batch left under way
        return Ending(_best(state, sampler), "the limit on steps was reached", "steps")
    return Ending(_best(state, sampler), reason, None)


def _best(state: State, sampler: Sampler) -> Candidate:
    if state.selection.best:
        return state.selection.best.candidate
    untried = [*state.method.plan(), Candidate(WindowController.constant(sampler.shape), "window", None, 0)]
    return untried[0]


def _iterate(state: State, sampler: Sampler, pause: Callable[[float], None]) -> None:
    method, refit, selection, k = state.method, state.refit, state.selection, len(state.history) + 1
    windows: list[Candidate] = []
    beliefs: list[Candidate] = []
    metrics: dict[str, Any] = {}

    if active := not method.finished:
        with state.phase("sample"):
            for share in method.construct(sampler, selection.best, k):  # ConstructMDP
                pause(share)
        with state.phase("plan"):
            windows = method.plan()  # its optimal policy
        with state.phase("spanner"):
            method.span(sampler)  # BarySpannerPolicy
    if refit and isinstance(method, Pooled) and not refit.finished and selection.best and method.rewarded:
        with state.phase("refit"):
            beliefs = refit.propose(sampler, method.cover(), selection.best)
            metrics["refit"] = refit.report()
    with state.phase("select"):
        trials = method.select(sampler, selection, windows + beliefs, k) if windows or beliefs else []
    with state.phase("count"):
        if active:
            metrics |= method.review(trials[: len(windows)])
        if refit and beliefs:
            refit.review(trials[len(windows) :], lost=not selection.beats_random)
        if refit and any(trial.gained and trial.lead > selection.gain / 10 for trial in trials[: len(windows)]):
            refit.wake()  # the windows have found much better rewards than its last fit saw
    state.history.append({"iteration": k, "steps": state.spent.steps} | _results(trials, selection) | metrics)


def _random_play(sampler: Sampler) -> Evaluation:
    """Random play's value, roughly: the yardstick of gains."""
    anything = WindowController.constant(sampler.shape)
    wanted = min(max(1e7 / sampler.episode_cost(anything), 32), 10_000)
    episodes = max(int(min(wanted, sampler.max_steps / (50 * sampler.shape.horizon))), 2)
    return measure(sampler, anything, episodes, "random", uniform=True)


def _results(trials: list[Trial], selection: Selection) -> dict[str, Any]:
    def row(trial: Trial) -> dict[str, Any]:
        about = {"kind": trial.candidate.kind, "size": trial.candidate.size, "promised": trial.candidate.promised}
        return about | {"value": trial.value, "stderr": trial.stderr, "won": trial.won}

    return {"candidates": [row(trial) for trial in trials], "best": selection.best and row(selection.best)}
