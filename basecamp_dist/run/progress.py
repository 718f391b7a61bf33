"""What a run shows on stderr: a line for each iteration, and under them a live bar if that is a terminal."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numba.core.event
import rich.progress
from rich.console import Console

from basecamp_dist.loop.driver import State
from workers.failures.logbook import LAST_NOTICE, CallTimer, own_logbook, waiting_for_call
from workers.policies.kinds import kind_named
from workers.shape import Shape

QUIET_SECONDS = 7  # After so long without a line, one says what the run is waiting for.
LONG_CALL_SECONDS = 2  # A call of the simulator that has taken this long is named.


class Progress:
    """A thread of its own speaks during long silences, whatever the run is doing."""

    def __init__(self, console: Console, bar: rich.progress.Progress) -> None:
        self._console, self._bar = console, bar
        self._task = bar.add_task("starting", total=None)
        self._shown, self._began, self._logbook = 0, time.monotonic(), own_logbook()
        self._stage, self._activity = "starting", lambda: "the problem to load"
        self.compiling = CompileClock()
        self._note_line()

    @property
    def compile_seconds(self) -> float:
        return self.compiling.seconds

    def begin(self, name: str, shape: Shape, state: State, reason: str, location: str) -> None:
        self._shown = len(state.history)
        sizes = f"{shape.actions} actions, {shape.observations - shape.terminates} observations"
        sizes += f" (symbols for {len(shape.parts)} parts)" * (len(shape.parts) > 1)
        self.say(f"{name}: {sizes}, horizon {shape.horizon}, discount {shape.discount:g}")
        method = state.scheduler.method
        names = [each.name for each in state.learners if each.name != method]
        peers = " and ".join(", ".join(name for name in names if name != "baselines").rsplit(", ", 1))
        self.say(f"method {method}{peers and ' with '}{peers}, because {reason}")
        self.say(f"run {location}" + (f", resumed after {state.spent.steps:,} steps" if state.history else ""))

    def update(self, state: State, share: float) -> None:
        for row in state.history[self._shown :]:
            if row["candidates"]:
                self.say(_line(row))
        self._shown = len(state.history)
        self._stage = f"iteration {self._shown + 1}, {state.spent.steps:.2e} steps"
        self._bar.update(self._task, description=self._stage, total=1.0 if share else None, completed=share)

    def waiting_for(self, activity: Callable[[], str], stage: str | None = None) -> None:
        """`activity` is asked during a silence, from another thread, for words that complete "waiting for"."""
        self._activity, self._stage = activity, stage or self._stage

    def say(self, text: str) -> None:
        self._console.out(text, highlight=False)
        self._note_line()

    def _note_line(self) -> None:
        self._logbook.times[LAST_NOTICE] = math.inf if self._console.quiet else time.time()

    def break_silences(self, done: threading.Event) -> None:
        timer = CallTimer(self._logbook)
        while not done.wait(0.25):
            seconds = timer.seconds()
            if time.time() - self._logbook.times[LAST_NOTICE] < QUIET_SECONDS:
                continue
            if self.compiling.busy:
                activity = "Numba to compile kernels"
            elif seconds > LONG_CALL_SECONDS:
                activity = waiting_for_call(self._logbook, seconds)
            else:
                activity = self._activity()
            self.say(f"{self._stage}, {time.monotonic() - self._began:.0f} s in: waiting for {activity}")


class CompileClock(numba.core.event.Listener):
    """Adds up the time that Numba spends compiling in this process."""

    def __init__(self) -> None:
        self._depth, self._since, self._seconds = 0, 0.0, 0.0

    @property
    def busy(self) -> bool:
        return self._depth > 0

    @property
    def seconds(self) -> float:
        return self._seconds + (time.monotonic() - self._since) * self.busy

    def on_start(self, event: object) -> None:
        self._since, self._depth = self._since if self.busy else time.monotonic(), self._depth + 1

    def on_end(self, event: object) -> None:
        self._seconds, self._since = self.seconds, time.monotonic()
        self._depth = max(self._depth - 1, 0)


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
    with bar if live else nullcontext(), numba.core.event.install_listener("numba:compile", progress.compiling):
        if visible:
            threading.Thread(target=progress.break_silences, args=(done,), daemon=True).start()
        try:
            yield progress
        finally:
            done.set()
            own_logbook().times[LAST_NOTICE] = math.inf


def _line(row: dict[str, Any]) -> str:
    tops = {_name(each): each["value"] for each in sorted(row["candidates"], key=lambda each: each["value"])}
    tried = ", ".join(f"{name} earned {tops[name]:.4g}" for name in dict.fromkeys(map(_name, row["candidates"])))
    return (
        f"iteration {row['iteration']:>3} {row['seconds']:6.1f} s {row['steps']:9.2e} steps  "
        f"best {row['best']['value']:<8.4g} {tried}"
    )


def _name(candidate: dict[str, Any]) -> str:
    return kind_named(candidate["kind"]).describe(candidate["size"])
