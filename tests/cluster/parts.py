"""Simulators and reducers for the pools' tests. Workers import them by name."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from storage.errors import RunError
from workers.policies.window import WindowController
from workers.shape import Shape
from workers.simulators.tabular import Dynamics, Rows, TabularSimulator
from workers.work import Segment, WorkItem

SHAPE = Shape(actions=2, observations=2, horizon=10, discount=0.9)
CONSTANT = WindowController.constant(SHAPE)
EPISODES = 50


def coin():
    """One state. The observation is a fair coin, and the rewards are ones whose sum depends on the order."""
    rewards = np.array([0.1, 1e9 / 3, -1e-7, -2e8 / 7])
    moves = Rows(np.array([0, 2, 4]), np.full(4, 0.5), np.zeros(4, int), np.array([0, 1, 0, 1]), rewards)
    return TabularSimulator(SHAPE, Dynamics(np.ones(1), moves))


def items(count, name="item", controller=CONSTANT, seed=1):
    return [
        WorkItem(f"{name}-{i}", (Segment(controller, seed, i * EPISODES, EPISODES, SHAPE.horizon, uniform_from=2),))
        for i in range(count)
    ]


class Sums:
    """[the sum of rewards, the steps, 1 for each shard]. Padded, a part is too large to travel with its report."""

    def __init__(self, padding=0):
        self.padding = padding

    def reduce(self, blocks):
        reward = sum(block.levels[block.rewards].sum() for block in blocks)
        return np.r_[reward, sum(block.codes.size for block in blocks), 1, np.zeros(self.padding)]

    def merge(self, parts):
        return sum(parts[1:], parts[0])


@dataclass(frozen=True)
class Mishap:
    """Happens in whichever process meets it first, or every time without a `marker`."""

    kind: str
    marker: Path | None = None

    def strike(self):
        if self.marker:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
        if self.kind == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        elif self.kind == "hang":
            time.sleep(3600)
        elif self.kind == "raise":
            raise RunError("the environment raised ZeroDivisionError in step")


@dataclass(frozen=True)
class Unlucky:
    """A simulator that has a mishap halfway through each shard of seed 1, and in each heat."""

    mishap: Mishap
    shape: Shape = SHAPE
    failures: int = 0

    def record(self, segment, deadline):
        yield from coin().record(segment, deadline)
        if segment.seed == 1:
            self.mishap.strike()

    def returns(self, segment, deadline):
        self.mishap.strike()
        return coin().returns(segment, deadline)

    def close(self):
        pass


class UnluckySums(Sums):
    def __init__(self, mishap, stage):
        super().__init__()
        self.mishap, self.stage = mishap, stage

    def reduce(self, blocks):
        if self.stage == "reduce":
            self.mishap.strike()
        return super().reduce(blocks)

    def merge(self, parts):
        if self.stage == "merge":
            self.mishap.strike()
        return super().merge(parts)


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def alter(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGES = [truncate, alter, Path.unlink]


def wait_for(condition, seconds=90):
    """The first true value. The limit only ends a test that has already failed."""
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
    return value
