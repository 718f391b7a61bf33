"""Some problems as `Simulator`s, to be learned as in `basecamp learn benchmarks.compiled_problems:presses`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from basecamp_dist import Simulator

# Three presses wear out unseen. Each has a heat and a vibration gauge, and four more gauges mean nothing.
LASTS, OUTPUT, HEAT = np.array([0.95, 0.9, 1.0]), np.array([1.0, 0.6, -0.5]), np.array([60.0, 62.0, 70.0])
SERVICE = 3.0


def _read_gauges(wear: Any, seen: Any, rng: Any) -> None:
    for press in range(3):
        seen[press], seen[7 + press] = HEAT[int(wear[press])] + 6 * rng.normal(), wear[press] + rng.normal()
    for gauge in range(3, 7):
        seen[gauge] = rng.normal()


def _run_presses(wear: Any, action: int, seen: Any, rng: Any) -> tuple[float, bool]:
    reward = 2 * rng.normal()
    if action:
        wear[action - 1], reward = 0, reward - SERVICE
    for press in range(3):
        wear[press] += rng.random() > LASTS[int(wear[press])]
        reward += OUTPUT[int(wear[press])]
    _read_gauges(wear, seen, rng)
    return reward, False


def presses(compiled: bool = True) -> Simulator:
    return Simulator(_read_gauges, _run_presses, 3, 4, [None] * 10, horizon=100, compiled=compiled)


# This is `benchmarks.plants.Heater`. The state is the room, the target, the draught, and the heat of the next steps.
def _read_room(state: Any, seen: Any, rng: Any) -> None:
    seen[0], seen[1] = state[0] + rng.normal() / 2, state[1]
    for part in range(2, 5):
        seen[part] = rng.normal()


def _enter_room(state: Any, seen: Any, rng: Any) -> None:
    state[0], state[1], state[2] = rng.uniform(16, 24), rng.uniform(18, 22), rng.uniform(0.2, 0.8)
    state[3] = state[4] = state[5] = 0.5
    _read_room(state, seen, rng)


def _heat(state: Any, action: int, seen: Any, rng: Any) -> tuple[float, bool]:
    state[0] += state[3] - state[2] + 0.1 * rng.normal()
    state[3], state[4], state[5] = state[4], state[5], action / 2
    _read_room(state, seen, rng)
    return -min(abs(state[0] - state[1]), 5.0), False


def heater(compiled: bool = True) -> Simulator:
    return Simulator(_enter_room, _heat, 6, 3, [None] * 5, horizon=100, compiled=compiled)


# This is `benchmarks.actuated.Crane`. The state is the place, the speed and the last force, each along two axes.
def _lift(state: Any, seen: Any, rng: Any) -> None:
    for axis in range(2):
        state[axis] = 3 * rng.normal()
        seen[axis] = state[axis] + rng.normal() / 2


def _swing(state: Any, action: Any, seen: Any, rng: Any) -> tuple[float, bool]:
    cost = 0.0
    for axis in range(2):
        state[2 + axis] = 0.97 * state[2 + axis] + 0.2 * state[4 + axis] + 0.04 * rng.normal()
        state[axis], state[4 + axis] = state[axis] + state[2 + axis], action[axis]
        seen[axis], cost = state[axis] + rng.normal() / 2, cost + abs(state[axis]) + 0.1 * action[axis] ** 2
    return -cost, False


def crane(compiled: bool = True) -> Simulator:
    return Simulator(_lift, _swing, 6, [(-1.0, 1.0)] * 2, [None] * 2, horizon=100, compiled=compiled)


# Smith and Simmons's RockSample(7, 8). The state is the rover's x and y, and then whether each rock is good.
SIZE, ROCKS = 7, np.array([(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)])
MOVES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
SAMPLE = len(MOVES) + len(ROCKS)  # the actions between each check one rock
HALF_RANGE = 20.0  # the distance at which a check is right three times in four


def _land(state: Any, seen: Any, rng: Any) -> None:
    state[1] = seen[1] = 3
    for rock in range(len(ROCKS)):
        state[2 + rock] = rng.random() < 0.5


def _drive(state: Any, action: int, seen: Any, rng: Any) -> tuple[float, bool]:
    x, y, seen[2] = state[0], state[1], 0
    if action < len(MOVES):
        x, y = x + MOVES[action, 0], y + MOVES[action, 1]
        state[0], state[1], seen[0], seen[1] = x, y, x, y
        if not (0 <= x < SIZE and 0 <= y < SIZE):
            return (10.0 if x == SIZE else -100.0), True
        return 0.0, False
    if action < SAMPLE:
        rock = action - len(MOVES)
        distance = math.sqrt((x - ROCKS[rock, 0]) ** 2 + (y - ROCKS[rock, 1]) ** 2)
        seen[2] = state[2 + rock] == (2 * rng.random() < 1 + 2 ** (-distance / HALF_RANGE))
        return 0.0, False
    for rock in range(len(ROCKS)):
        if x == ROCKS[rock, 0] and y == ROCKS[rock, 1]:
            reward, state[2 + rock] = 20 * state[2 + rock] - 10, 0
            return reward, False
    return -100.0, True


def rocksample(compiled: bool = True) -> Simulator:
    parts = {"x": SIZE, "y": SIZE, "good": 2}
    return Simulator(_land, _drive, 2 + len(ROCKS), SAMPLE + 1, parts, horizon=100, discount=0.95, compiled=compiled)
