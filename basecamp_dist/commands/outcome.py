"""How a command ends: its output, its one error message and its exit status."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, NoReturn

from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.supervisor import obey_signals
from storage.errors import InputError, RunError

if TYPE_CHECKING:
    from basecamp_dist.loop.evaluation import Evaluation
    from basecamp_dist.result import Result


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


def value_line(evaluation: Evaluation) -> str:
    interval = f"95% interval {evaluation.ci_low:.5g} to {evaluation.ci_high:.5g}"
    return f"value    {evaluation.value:.5g}  ({interval}, from {evaluation.episodes:,} fresh episodes)"


def print_result(result: Result, as_json: bool) -> None:
    for warning in result.warnings:
        print(f"warning: {plain(warning)}", file=sys.stderr)
    if as_json:
        print_json(result.as_dict())
        return
    print(value_line(result))
    if result.random_value is not None:
        margin = f" ±{1.96 * result.random_stderr:.2g}" if result.random_stderr else ""
        interval = ", with its 95% interval" if margin else ""
        print(f"random   {result.random_value:.4g}{margin}  (the value of random play{interval})")
    print(f"policy   {result.describe_policy()}")
    print(f"stopped  after {result.steps:.2e} steps and {result.seconds:.1f} s: {result.stop_reason}")
    print(f"run      {plain(result.run)}")
