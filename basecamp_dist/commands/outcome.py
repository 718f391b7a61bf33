"""How a command ends: its output, its one error message and its exit status."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NoReturn

from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.reporting.units import margin
from basecamp_dist.supervisor import obey_signals
from storage.errors import InputError, RunError

if TYPE_CHECKING:
    from basecamp_dist.result import Evaluation, Result


SHOWN_PARTS = 3  # The terminal names this many of the most important parts.


@contextmanager
def working(interrupted: str = "interrupted") -> Iterator[None]:
    """Turn failures into exit statuses, and keep stdout for the result, whatever a simulator prints meanwhile."""
    logging.basicConfig(format="%(message)s")
    obey_signals()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), plain_interrupts():
            yield
    except InputError as error:
        _fail(f"error: {error}", 2)
    except (RunError, OSError) as error:
        _fail(f"error: {error}", 1)
    except MemoryError as error:
        _fail(f"error: out of memory. {error}", 1)
    except KeyboardInterrupt:
        _fail(interrupted, 130)
    finally:
        sys.stdout.flush()
        os.dup2(stdout, 1)
        os.close(stdout)


def _fail(message: str, status: int) -> NoReturn:
    print(plain(message), file=sys.stderr)
    sys.exit(status)


def plain(text: str) -> str:
    """Escape control characters, so that text from a user's files cannot steer the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document))


def print_evaluation(evaluation: Evaluation, as_json: bool) -> None:
    if as_json:
        print_json(asdict(evaluation))
    else:
        print(*_evaluation_lines(evaluation), sep="\n")


def _evaluation_lines(found: Evaluation) -> Iterator[str]:
    """The gain over a rule comes first, since it decides whether to use the policy."""
    if verdict := found.describe_gain():
        interval = f"95% interval {found.gain_ci_low:.4g} to {found.gain_ci_high:.4g}"
        yield f"gain     {found.gain:+.4g}  ({interval}, over the rule on the same seeds)"
        yield f"         {verdict}"
    interval = f"95% interval {found.ci_low:.5g} to {found.ci_high:.5g}"
    yield f"value    {found.value:.5g}  ({interval}, from {found.episodes:,} fresh episodes)"
    if verdict:
        yield f"rule     {found.rule_value:.5g}"
    if found.worst_5_percent is not None:
        rule = f"; the rule's is {found.rule_worst_5_percent:.5g}" if verdict else ""
        yield f"worst    {found.worst_5_percent:.5g}  (the mean return of the worst twentieth{rule})"
    for key, sums in found.tracked.items():
        own = _with_margin(sums["mean"], sums["stderr"], found.episodes)
        rule = ""
        if verdict:
            rule = f"; the rule's is {_with_margin(sums['rule_mean'], sums['rule_stderr'], found.episodes)}"
        yield f"tracked  {plain(key)}: {own}  (its sum in an episode{rule})"


def _with_margin(mean: float, stderr: float, episodes: int | None = None) -> str:
    return f"{mean:.4g} ±{margin(stderr, episodes)}" if stderr else f"{mean:.4g}"


def print_result(result: Result, as_json: bool) -> None:
    for warning in result.warnings:
        if as_json or warning != result.describe_gain():
            print(f"warning: {plain(warning)}", file=sys.stderr)
    if as_json:
        print_json(result.as_dict())
        return
    print_evaluation(result, as_json=False)
    if result.random_value is not None:
        value = _with_margin(result.random_value, result.random_stderr or 0.0)
        print(f"random   {value}  (the value of random play{', with its 95% interval' * bool(result.random_stderr)})")
    print(f"policy   {result.describe_policy()}")
    if losses := list((result.importance or {}).items())[:SHOWN_PARTS]:
        parts = ", ".join(f"{plain(name)} {_with_margin(each['loss'], each['stderr'])}" for name, each in losses)
        print(f"needs    {parts}  (the value lost without each)")
    print(f"stopped  after {result.steps:.2e} steps and {result.seconds:.1f} s: {result.stop_reason}")
    print(f"run      {plain(result.run)}")
