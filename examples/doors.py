"""A compiled simulator. Learn it with: basecamp learn examples/doors.py:make

A tiger is behind one of two doors. Listening costs 1, and is right 85 times in 100. The other door pays 10.
"""

import basecamp_dist as bc


def reset(state, seen, rng):
    state[0] = rng.integers(0, 2)  # the tiger's side
    seen[0] = 2  # nothing has been heard


def step(state, action, seen, rng):
    if action == 2:
        seen[0] = state[0] if rng.random() < 0.85 else 1 - state[0]
        return -1.0, False
    return (-100.0 if action == state[0] else 10.0), True


def make():
    actions = ["open left", "open right", "listen"]
    return bc.Simulator(reset, step, state_size=1, actions=actions, observation=[3], horizon=20)
