"""What a run does when the user's simulator raises, dies or hangs, and the one message that tells of it."""

from __future__ import annotations

import math
import os
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import NoReturn

from storage.errors import RunError
from workers.failures.crashes import is_ours
from workers.failures.logbook import GIVE_UP_AT, PATIENCE, STEP_TIMEOUT, Logbook, Subject, own_logbook
from workers.failures.watchdog import Hung, Overdue, watching
from workers.work import Unanswered

FAULTS = Exception, SystemExit, Hung  # What a failing call of the user's code can raise.
EXHAUSTED = LookupError, StopIteration, EOFError  # What an environment raises when its data runs out.
GO_ON = "With --failure-reward R, such an episode ends with the reward R and the run goes on; resume takes that too."


class ProcessFault(Exception):
    """A failure of the user's code, put into words so that it can travel between processes."""

    def __init__(self, what: str, trace: str, ran_out: bool = False) -> None:
        super().__init__(what, trace, ran_out)
        self.what, self.trace, self.ran_out = what, trace, ran_out

    @staticmethod
    def of(error: BaseException) -> ProcessFault:
        if isinstance(error, Hung):
            what = f"did not answer within --step-timeout ({own_logbook().times[STEP_TIMEOUT]:g} s)"
        else:
            what = f"raised {type(error).__name__}"
        return ProcessFault(what, users_frames(error), isinstance(error, EXHAUSTED))


class SimulatorFailed(RunError):
    """The user's code raised, died or hung. A simulator that merely breaks the interface gets a plain RunError."""

    ran_out = False  # It raised one of EXHAUSTED.
    lane: int | None = None  # Where episodes advance side by side, the one that failed.


def users_frames(error: BaseException) -> str:
    """The exception's traceback, without this package's own frames."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not is_ours(frame.filename)]
    if isinstance(error, Hung | Overdue):
        return str(error) or "".join(["It was here:\n" * bool(report.stack), *report.stack.format()]).rstrip()
    return "".join(report.format()).rstrip()


def fault(error: BaseException, doing: str, noun: str = "environment") -> SimulatorFailed:
    """The error for one of FAULTS. The traceback is in the message, so that it survives the way to the driver."""
    cause = error if isinstance(error, ProcessFault) else ProcessFault.of(error)
    failure = SimulatorFailed(f"the {noun} {cause.what} {doing}" + f":\n{cause.trace}" * bool(cause.trace))
    failure.ran_out = cause.ran_out
    return failure


@dataclass
class Guard:
    """A run's rules for its simulator's failures. Each process that plays the simulator has a copy."""

    name: str = "the simulator"
    failure_reward: float | None = None  # A failed episode ends with this reward. If None, the failure ends the run.
    step_timeout: float | None = None  # A `reset` or `step` that takes more seconds than this has hung.
    isolates: bool = False  # The simulator runs in a process of its own, so that a crash ends only that.
    # The time limit, as values of `time.time()`. No call is interrupted for its sake before `learn_until`, and none
    # that has taken less than `patience` seconds. From `give_up_at` on, not even work without a deadline waits longer.
    learn_until: float = math.inf
    give_up_at: float = math.inf
    patience: float = math.inf
    failures: int = 0  # The episodes that have failed in this process and were given the failure reward.

    @contextmanager
    def watch(self, deadline: float = math.inf, subject: Subject | None = None) -> Iterator[Logbook]:
        """Enforce the limits on the calls that the block notes in the logbook."""
        logbook, deadline = own_logbook(), min(max(deadline, self.learn_until), self.give_up_at)
        logbook.subject, times = subject or Subject(self.name), logbook.times
        times[STEP_TIMEOUT], times[GIVE_UP_AT] = self.step_timeout or math.inf, self.give_up_at
        times[PATIENCE] = self.patience
        try:
            with watching(logbook, deadline) if self.step_timeout or deadline < math.inf else nullcontext():
                yield logbook
        except Overdue as error:
            lines = f"{self.name} stopped answering.", users_frames(error), logbook.recipe()
            raise Unanswered("\n".join(filter(None, lines))) from None
        finally:
            logbook.end()

    def absorb(self, failure: SimulatorFailed, recipe: str) -> float:
        """The reward with which a failed episode ends. If there is none, raises the error that ends the run."""
        if self.failure_reward is None:
            self.stop(failure, recipe)
        self.failures += 1
        return self.failure_reward

    def stop(self, failure: SimulatorFailed, recipe: str) -> NoReturn:
        failure.args = ("\n".join(filter(None, [f"{self.name}: {failure}", recipe, GO_ON])),)
        raise failure from None

    def strict(self) -> Guard:
        """A copy that lets no failure pass, for probes that would take one for an ordinary end."""
        return replace(self, failure_reward=None)


def _let_forked_children_terminate() -> None:
    """A simulator may fork an engine, and later end it with SIGTERM. It must not inherit our handler, or Ray's.

    The signal is blocked across the fork, since Python forgets one that reaches a child before the child has started.
    """
    saved = threading.local()

    def block() -> None:
        saved.mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, saved.mask)

    def in_child() -> None:
        handler = signal.getsignal(signal.SIGTERM)
        if getattr(handler, "__module__", "").partition(".")[0] in ("basecamp_dist", "ray"):
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        unblock()

    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=in_child)


if hasattr(os, "register_at_fork"):
    _let_forked_children_terminate()
