"""Make Ctrl-C arrive as a KeyboardInterrupt, even while Numba is at work."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Recover the interrupts that Numba hides.

    One that arrives as a kernel returns is wrapped in a SystemError, so it is unwrapped. One that arrives in a callback
    of the compiler is swallowed, so the signal is raised again a moment later.
    """
    previous = sys.unraisablehook

    def raise_again(swallowed: sys.UnraisableHookArgs) -> None:
        if swallowed.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        else:
            previous(swallowed)

    sys.unraisablehook = raise_again
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while cause and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__
        if cause:
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = previous
