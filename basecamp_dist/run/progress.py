"""What a run shows on stderr: a line for each iteration, and under them a live bar if that is a terminal."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import rich.progress
from rich.console import Console

from basecamp_dist.loop.driver import State
from workers.shape import Shape

QUIET_SECONDS = 10  # a log gets a line at least this often, also within a long iteration


class Progress:
    def __init__(self, console: Console, bar: rich.progress.Progress) -> None:
        self._console, self._bar = console, bar
        self._task = bar.add_task("starting workers", total=None)
        self._shown, self._spoke = 0, time.monotonic()

    def begin(self, name: str, shape: Shape, state: State, reason: str, location: str) -> None:
        self._shown = len(state.history)
        sizes = f"{shape.actions} actions, {shape.observations - shape.terminates} observations"
        sizes += f" (symbols for {len(shape.parts)} parts)" * (len(shape.parts) > 1)
        self._say(f"{name}: {sizes}, horizon {shape.horizon}, discount {shape.discount:g}")
        method, *names = (each.name for each in state.learners)
        peers = " and ".join(", ".join(name for name in names if name != "baselines").rsplit(", ", 1))
        self._say(f"method {method}{peers and ' with '}{peers}, because {reason}")
        self._say(f"run {location}" + (f", resumed after {state.spent.steps:,} steps" if state.history else ""))

    def update(self, state: State, share: float) -> None:
        for row in state.history[self._shown :]:
            if row["candidates"]:
                self._say(_line(row))
        self._shown = len(state.history)
        doing = f"iteration {self._shown + 1}, {state.spent.steps:.2e} steps"
        self._bar.update(self._task, description=doing, total=1.0 if share else None, completed=share)
        if not self._console.is_terminal and time.monotonic() - self._spoke > QUIET_SECONDS:
            self._say(f"{doing}, {share:.0%} sampled")

    def _say(self, text: str) -> None:
        self._console.out(text, highlight=False)
        self._spoke = time.monotonic()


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
    with bar if live else nullcontext():
        yield Progress(console, bar)


def _line(row: dict[str, Any]) -> str:
    tops = {_name(each): each["value"] for each in sorted(row["candidates"], key=lambda each: each["value"])}
    tried = ", ".join(f"{name} earned {tops[name]:.4g}" for name in dict.fromkeys(map(_name, row["candidates"])))
    return (
        f"iteration {row['iteration']:>3} {row['seconds']:6.1f} s {row['steps']:9.2e} steps  "
        f"best {row['best']['value']:<8.4g} {tried}"
    )


def _name(candidate: dict[str, Any]) -> str:
    names = {
        "window": "window {size}",
        "belief": "{size}-state belief",
        "trees": "{size} trees",
        "random": "random play",
    }
    return names[candidate["kind"]].format(size=candidate["size"])
