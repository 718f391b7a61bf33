import signal
import time

import numpy as np
import pytest

from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.planning.mdp import sparse_rows


@pytest.mark.timeout(method="thread")
def test_an_interrupt_inside_a_kernel_is_a_keyboard_interrupt():
    arguments = np.ones((20_000, 4, 8)), np.ones((20_000, 4)), np.zeros((20_000, 32), np.int32), 0.0
    sparse_rows(*arguments)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(10):
            with pytest.raises(KeyboardInterrupt), plain_interrupts():
                signal.setitimer(signal.ITIMER_REAL, 0.02)
                while True:
                    sparse_rows(*arguments)
    finally:
        signal.signal(signal.SIGALRM, before)


def test_an_interrupt_that_a_finaliser_swallows_comes_again():
    class Swallows:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), plain_interrupts():
        Swallows()
        for _ in range(1000):
            time.sleep(0.01)
