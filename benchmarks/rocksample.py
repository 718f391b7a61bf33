"""Smith and Simmons's RockSample on a 4 x 4 grid with four rocks: `basecamp learn benchmarks.rocksample:make`.

The rover is never told where it is, and most uniform episodes end within a few steps.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from basecamp_dist import TabularModel

SIZE, START, ROCKS = 4, (0, 2), ((3, 1), (2, 1), (1, 3), (1, 0))
MOVES = ((0, 1), (1, 0), (0, -1), (-1, 0))
SAMPLE = len(MOVES)  # the actions after it each check one rock


def make() -> TabularModel:
    """A good rock pays 10 once, and a bad one costs 10. The east edge pays 10 and ends the episode.

    Any other edge, or sampling bare ground, costs 100 and ends it too.
    """
    places = list(itertools.product(range(SIZE), range(SIZE), range(2 ** len(ROCKS))))
    number, over, actions = {place: i for i, place in enumerate(places)}, len(places), SAMPLE + 1 + len(ROCKS)
    arrival, reward = np.full((actions, over + 1), over), np.zeros((actions, over + 1))
    observation = np.tile([1.0, 0.0, 0.0], (actions, over + 1, 1))  # nothing, good, bad
    for (x, y, good), state in number.items():
        for action, (right, up) in enumerate(MOVES):
            arrival[action, state] = number.get((x + right, y + up, good), over)
            if arrival[action, state] == over:
                reward[action, state] = 10 if x + right == SIZE else -100
        reward[SAMPLE, state] = -100
        for rock, where in enumerate(ROCKS):
            is_good, check = good >> rock & 1, SAMPLE + 1 + rock
            if where == (x, y):
                arrival[SAMPLE, state], reward[SAMPLE, state] = number[x, y, good & ~(1 << rock)], 20 * is_good - 10
            lean = (is_good - 0.5) * math.exp(-math.dist(where, (x, y)))
            arrival[check, state], observation[check, state] = state, (0, 0.5 + lean, 0.5 - lean)
    start = np.array([*(place[:2] == START for place in places), False]) / 2 ** len(ROCKS)
    return TabularModel(start, np.eye(over + 1)[arrival], observation, reward, discount=0.95)
