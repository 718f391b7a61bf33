"""Finding the user's own traceback for an exception in a simulator's functions. Compiled code keeps none."""

from __future__ import annotations

import re
from collections.abc import Callable
from types import TracebackType
from typing import Literal

import numpy as np

_DIVISION = re.compile(r"in scalar (divide|floor_divide|remainder|divmod|power)")
_OUR_MODULES = __name__.rpartition(".")[0]


class _DivisionTrap:
    """A log for NumPy's floating-point errors, which raises where Numba does: on a division of one number by zero."""

    def write(self, message: str) -> None:
        if _DIVISION.search(message):
            raise ZeroDivisionError("division by zero")


def replayed(error: BaseException, play: Callable[[], object]) -> BaseException | None:
    """Return what `play` raises, if anything. It runs as Python the step in which compiled code raised `error`."""
    # Where Numba raises ZeroDivisionError, NumPy's numbers give infinity or NaN, so the replay has to watch for that.
    mode: Literal["log", "ignore"] = "log" if isinstance(error, ZeroDivisionError) else "ignore"
    try:
        with np.errstate(all="ignore", divide=mode, invalid=mode, call=_DivisionTrap()):
            play()
    except (Exception, SystemExit) as again:
        return again
    return None


def without_our_frames(error: BaseException) -> bool:
    """Leave in the traceback only the frame that caught the error and the user's frames. Say whether there are any."""
    caught = last = error.__traceback__
    entry: TracebackType | None = caught and caught.tb_next
    while last and entry:
        if not entry.tb_frame.f_globals.get("__name__", "").startswith(_OUR_MODULES):
            last.tb_next, last = entry, entry
        entry = entry.tb_next
    if last:
        last.tb_next = None
    return last is not caught
