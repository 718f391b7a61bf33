"""Ctrl-C arrives as a KeyboardInterrupt, wherever it strikes."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Numba wraps an interrupt that strikes as a kernel returns, and its compiler's callbacks swallow one."""
    previous = sys.unraisablehook

    def raise_again(swallowed: Any) -> None:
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
