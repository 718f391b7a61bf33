"""A record of the calls that a process makes to the user's simulator, kept where it outlives a crash.

The rollout loop writes down each seed and action before it calls the simulator. Three readers use that: the message
that says how to repeat a failure, the watchdog that notices a call which does not return, and the command's parent
process, which shares the memory and can still read it after a crash. That parent imports nothing heavy, so this
module uses the standard library alone.
"""

from __future__ import annotations

import math
import mmap
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

ENTRIES = 2**17  # The log is a ring that holds this many of the latest actions.
RESET, UNLISTED = -1, -2  # Entries that stand for a reset, and for a call whose actions are not written down.
VECTOR = -3  # The entry for an action with parts, which are in a second ring.
VECTOR_NUMBERS = 2**20  # That ring holds this many parts.
SUBJECT_BYTES = 2**20
LISTED_ACTIONS = 2000  # A message lists at most this many.
LISTED_VECTORS = 400  # It lists fewer if they have parts, but never fewer than this.

# The whole numbers in `Logbook.counters`.
CALL = 0  # The number of the call under way; 0 between calls, and negative while the simulator is being made.
CALLS = 1  # The number of calls so far.
SEEDED = 2  # The number of the last call that was a seeded reset, or 0 if the calls cannot be repeated from the log.
SEED, GLOBAL_SEED = 3, 4  # What that reset gave to the simulator, and to `random` and `numpy.random`.
SUBJECT_SIZE = 5
INTERRUPTED = 6  # The number of the last call that the watchdog interrupted.

# The times in `Logbook.times`, in seconds.
LONGEST_CALL = 0  # The longest `reset` or `step` that was seen to return.
STEP_TIMEOUT, GIVE_UP_AT, PATIENCE = 1, 2, 3  # The limits in force: see `workers.failures.guard.Guard`.
LAST_NOTICE = 4  # The `time.time()` of the last line about progress, or infinity if none are wanted.


class Subject(NamedTuple):
    """The simulator that the log is about."""

    name: str
    action_value: Callable[[int], object] = int  # Gives the value that `step` takes for an action's number.
    action_size: int = 0  # The number of the action's parts, if it has any.
    vector_value: Callable[[Any], object] = list  # Gives the value that `step` takes for those.


class Logbook:
    def __init__(self) -> None:
        memory = memoryview(mmap.mmap(-1, 128 + 8 * ENTRIES + SUBJECT_BYTES))
        self.counters, self.times = memory[:64].cast("q"), memory[64:128].cast("d")
        self.entries, self._subject = memory[128:-SUBJECT_BYTES].cast("q"), memory[-SUBJECT_BYTES:]
        self._vectors: Any = memoryview(mmap.mmap(-1, 4 * VECTOR_NUMBERS)).cast("f")
        self.times[STEP_TIMEOUT] = self.times[GIVE_UP_AT] = self.times[LAST_NOTICE] = math.inf

    @property
    def subject(self) -> Subject:
        size = self.counters[SUBJECT_SIZE]
        return pickle.loads(self._subject[:size]) if size else Subject("the simulator")

    @subject.setter
    def subject(self, subject: Subject) -> None:
        if len(data := pickle.dumps(subject)) > SUBJECT_BYTES:
            data = pickle.dumps(Subject(subject.name[:1000], action_size=subject.action_size))
        self._subject[: len(data)], self.counters[SUBJECT_SIZE] = data, len(data)

    def begin(self, entry: int) -> None:
        """Note the start of a call, which is an action's number, RESET or UNLISTED."""
        self.counters[CALLS] = number = self.counters[CALLS] + 1
        self.entries[number % ENTRIES], self.counters[CALL] = entry, number
        if entry == UNLISTED:
            self.counters[SEEDED] = 0

    def begin_with_parts(self, vector: memoryview) -> None:
        """Note the start of a step whose action is these single-precision numbers."""
        self._vectors[self._place(self.counters[CALLS] + 1, len(vector))] = vector
        self.begin(VECTOR)

    @staticmethod
    def _place(call: int, size: int) -> slice:
        start = call % (VECTOR_NUMBERS // size) * size
        return slice(start, start + size)

    def begin_seeded_reset(self, seed: int, global_seed: int) -> None:
        self.begin(RESET)
        self.counters[SEEDED], self.counters[SEED], self.counters[GLOBAL_SEED] = self.counters[CALL], seed, global_seed

    def end(self) -> None:
        self.counters[CALL] = 0

    @contextmanager
    def making(self) -> Iterator[None]:
        """Note that the block makes or closes the simulator, which may take far longer than a step does."""
        self.begin(UNLISTED)
        self.counters[CALL] = -self.counters[CALL]
        try:
            yield
        finally:
            self.end()

    def recipe(self) -> str:
        """A sentence that says how to repeat the latest call, or nothing if the log cannot tell."""
        first, last = self.counters[SEEDED], self.counters[CALLS]
        if not first:
            return ""
        start = f"To repeat it, call reset(seed={self.counters[SEED]})"
        seeds = f" If it draws from random or numpy.random, first seed those with {self.counters[GLOBAL_SEED]}."
        subject = self.subject
        if last - first >= min(ENTRIES, VECTOR_NUMBERS // max(subject.action_size, 1)):
            return f"{start}, and play the same {last - first:,} actions, which are too many to keep.{seeds}"
        episodes, listed = [list[str]()], max(LISTED_ACTIONS // max(subject.action_size, 1), LISTED_VECTORS)
        for number in range(first + 1, min(last, first + listed) + 1):
            if (entry := self.entries[number % ENTRIES]) == RESET:
                episodes.append([])
            elif entry == VECTOR:
                vector = self._vectors[self._place(number, subject.action_size)]
                episodes[-1].append(_literal(subject.vector_value(vector)))
            else:
                episodes[-1].append(_literal(subject.action_value(entry)))
        steps = ", then reset()".join(f" and play [{', '.join(each)}]" * bool(each) for each in episodes)
        unlisted = f", and {last - first - listed:,} more calls" * (last - first > listed)
        return f"{start}{steps}{unlisted}.{seeds}"


def _literal(value: object) -> str:
    """An action as Python's own lists and numbers."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_literal(part)}" for key, part in value.items()) + "}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))}{',' * (len(value) == 1)})"
    return repr(value.tolist() if hasattr(value, "tolist") else value)


class CallTimer:
    """Times the call under way by looking at a logbook now and then, so that the calls themselves read no clock."""

    def __init__(self, logbook: Logbook) -> None:
        self._logbook, self._since, self._looked = logbook, time.monotonic(), time.monotonic()
        self.call = 0

    def seconds(self) -> float:
        """How long the call under way is known to have taken."""
        call, now, times = self._logbook.counters[CALL], time.monotonic(), self._logbook.times
        if call != self.call or not call:
            if self.call > 0 and self.call != self._logbook.counters[INTERRUPTED]:
                times[LONGEST_CALL] = max(times[LONGEST_CALL], self._looked - self._since)
            self.call, self._since = call, now
        elif now - self._looked > 1:  # This process was suspended, or could not run, so that time proves nothing.
            self._since += now - self._looked
        self._looked = now
        return now - self._since

    def timed_out(self, seconds: float) -> bool:
        """Whether a call that has taken so long has hung, by --step-timeout."""
        return self.call > 0 and seconds > self._logbook.times[STEP_TIMEOUT]

    def seems_stuck(self, seconds: float) -> bool:
        """Whether it has taken so much longer than its like that it is not worth waiting for past a deadline."""
        times = self._logbook.times
        return seconds > max(times[PATIENCE], 3 * times[LONGEST_CALL])


def waiting_for_call(logbook: Logbook, seconds: float) -> str:
    """Words that complete "waiting for", about a call that has taken so long."""
    if logbook.counters[CALL] < 0:
        return f"{logbook.subject.name} to load, which has taken {seconds:.0f} s so far"
    advice = ". If it hangs, give --step-timeout" * (logbook.times[STEP_TIMEOUT] == math.inf)
    return f"the simulator, which has not answered for {seconds:.0f} s{advice}"


_threads = threading.local()


def own_logbook() -> Logbook:
    """This thread's. A forked process shares it with its parent."""
    if not hasattr(_threads, "logbook"):
        _threads.logbook = Logbook()
    logbook: Logbook = _threads.logbook
    return logbook
