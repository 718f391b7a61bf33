"""What a run shows on stderr: a line for each iteration, and under them a live bar if that is a terminal."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from typing import Any

import rich.progress
from rich.console import Console

from basecamp_dist.loop.driver import State
from basecamp_dist.run.cluster import idle_for_lack_of_width
from workers.compile_clock import COMPILING
from workers.failures.logbook import LAST_NOTICE, CallTimer, own_logbook, waiting_for_call
from workers.kernel_cache import is_compiling
from workers.policies.kinds import kind_named
from workers.shape import Shape
from workers.work import Usage

QUIET_SECONDS = 7  # After this long without output, a line says what the run is waiting for.
COMPILING_SECONDS = 2  # This often it looks whether kernels are being compiled, until it has said so once.
LONG_CALL_SECONDS = 2  # That line names the simulator's current call if it has taken this long.

# What each learner does, by its stored name. One that is not listed is shown by that name.
_LEARNER_DESCRIPTIONS = {
    "pooled": "planning on windows of recent history, with one model for all steps",
    "layered": "planning on windows of recent history, with one model for each step",
    "paper": "the published algorithm, which plans on windows of recent history",
    "refit": "planning on a fitted hidden Markov model",
    "imitation": "a copy of the policy to start from",
    "reactive": "policy gradient on the last action and observation",
    "trees": "boosted decision trees over the history",
    "network": "a neural network over the history (PPO)",
    "world_model": "such a network, trained in a learned model of the simulator",
    "baselines": "random and constant actions as baselines",
}


class Progress:
    """Prints a run's progress. A background thread reports what the run is waiting for during long silences."""

    def __init__(self, console: Console, bar: rich.progress.Progress) -> None:
        self._console, self._bar = console, bar
        self._task = bar.add_task("starting", total=None)
        self._printed_iterations, self._began, self._logbook = 0, time.monotonic(), own_logbook()
        self._stage, self._activity = "starting", lambda: "the problem to load"
        self._compiled_before, self._has_advised = COMPILING.seconds, False
        self.news: Callable[[], list[str]] = list  # Another thread prints the lines that this returns. See `Pool.news`.
        self._note_line()

    @property
    def compile_seconds(self) -> float:
        return COMPILING.seconds - self._compiled_before

    def begin(self, name: str, shape: Shape, state: State, reason: str, location: str) -> None:
        """Print the opening lines: the problem, the learners and the run's folder."""
        self._printed_iterations = len(state.history)
        sizes = f"{shape.describe_actions()}, {shape.observations - shape.terminates} observations"
        if len(shape.parts) > 1:
            sizes += f" (discretised from {len(shape.parts)} readings)"
        self.say(f"{name}: {sizes}, horizon {shape.horizon}, discount {shape.discount:g}")
        method = state.scheduler.method or ""
        others = [learner.name for learner in state.learners if learner.name != method]
        self.say(f"method {method} ({_LEARNER_DESCRIPTIONS.get(method, method)}), because {reason}")
        if others:
            self.say("competing with it: " + "; ".join(_LEARNER_DESCRIPTIONS.get(other, other) for other in others))
        self.say(
            f"saving the run in {location}" + (f", resumed after {state.spent.steps:,} steps" if state.history else "")
        )
        self.say("A value is an expected discounted return. Until the final evaluation, each is a rough estimate.")

    def update(self, state: State, share: float) -> None:
        """Print the iterations that have ended since the last call, and fill the bar to `share`."""
        for row in state.history[self._printed_iterations :]:
            if row["candidates"]:
                self.say(_iteration_line(row))
        self._printed_iterations = len(state.history)
        self._stage = f"iteration {self._printed_iterations + 1}, {state.spent.steps:.2e} steps"
        self._bar.update(self._task, description=self._stage, total=1.0 if share else None, completed=share)

    def note_usage(self, usage: Usage, width: int) -> None:
        """Say once if the workers mostly stand idle, and a larger --width would give them work."""
        if not self._has_advised and (idle := idle_for_lack_of_width(asdict(usage), width)):
            self._has_advised = True
            self.say(
                f"the {usage.workers} workers have stood idle for {idle:.0%} of their time. A run with "
                f"--width {usage.workers // 2} would use them, for larger batches and more search"
            )

    def waiting_for(self, activity: Callable[[], str], stage: str | None = None) -> None:
        """Set what to report during a silence. Another thread calls `activity` for the words after "waiting for"."""
        self._activity, self._stage = activity, stage or self._stage

    def say(self, text: str) -> None:
        self._console.out(text, highlight=False)
        self._note_line()

    def _note_line(self) -> None:
        self._logbook.times[LAST_NOTICE] = math.inf if self._console.quiet else time.time()

    def break_silences(self, done: threading.Event) -> None:
        timer, next_look = CallTimer(self._logbook), 0.0
        while not done.wait(0.25):
            seconds = timer.seconds()
            for line in self.news():
                self.say(f"{time.monotonic() - self._began:.0f} s in: {line}")
            if time.monotonic() > next_look:
                next_look = time.monotonic() + COMPILING_SECONDS
                if is_compiling():
                    self.say("compiling the kernels that this problem needs. Later runs find them ready")
                    next_look = math.inf
            if time.time() - self._logbook.times[LAST_NOTICE] < QUIET_SECONDS:
                continue
            if COMPILING.busy or is_compiling():
                activity = "Numba to compile kernels"
            elif seconds > LONG_CALL_SECONDS:
                activity = waiting_for_call(self._logbook, seconds)
            else:
                activity = self._activity()
            self.say(f"{self._stage}, {time.monotonic() - self._began:.0f} s in: waiting for {activity}")


@contextmanager
def show_progress(visible: bool) -> Iterator[Progress]:
    console = Console(stderr=True, quiet=not visible)
    columns = (
        rich.progress.TextColumn("{task.description}"),
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
    )
    live = visible and console.is_terminal
    bar = rich.progress.Progress(*columns, console=console, transient=True, refresh_per_second=4, disable=not live)
    progress, done = Progress(console, bar), threading.Event()
    with bar if live else nullcontext():
        if visible:
            threading.Thread(target=progress.break_silences, args=(done,), daemon=True).start()
        try:
            yield progress
        finally:
            done.set()
            own_logbook().times[LAST_NOTICE] = math.inf


def _iteration_line(row: dict[str, Any]) -> str:
    """Format an iteration: the incumbent's estimated value, and the best of the new candidates."""
    top, count = max(row["candidates"], key=lambda each: each["value"]), len(row["candidates"])
    tried = "new policy" if count == 1 else f"best of {count} new"
    verdict = "adopted" if top["won"] else "not adopted"
    return (
        f"iteration {row['iteration']:>3} {row['seconds']:6.1f} s {row['steps']:9.2e} steps  "
        f"best so far {row['best']['value']:<8.4g} {tried}: {top['value']:.4g} ({verdict}), "
        f"by {_describe_candidate(top)}"
    )


def _describe_candidate(candidate: dict[str, Any]) -> str:
    return kind_named(candidate["kind"]).describe(candidate["size"])
