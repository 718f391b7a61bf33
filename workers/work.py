"""Work as values, and the protocols of the parts that do it.

Running a value twice gives the same bytes on any worker, so a retry is harmless.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from storage.shards import Block
from workers.playing import Controller
from workers.scores import Observed, Scores
from workers.shape import Shape

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

NEVER = 2**31 - 1


class OutOfTime(Exception):
    """The deadline passed before the work was done."""


class Unanswered(OutOfTime):
    """The deadline passed while a call of the simulator seemed stuck. The message says where it was."""


def check_time(deadline: float) -> None:
    """`deadline` is a `time.time()`."""
    if time.time() > deadline:
        raise OutOfTime


@dataclass(frozen=True)
class Segment:
    """A range of episodes under one behaviour."""

    controller: Controller
    seed: int  # below 2**63; stands for (run seed, purpose, iteration)
    first_episode: int
    episodes: int
    stop: int  # steps 0 .. stop-1 are played
    weights: NDArray[np.float64] | None = None  # [members], summing to 1; None plays member 0
    uniform_from: int = NEVER  # from this step on, every action is drawn uniformly
    burst_rate: float = 0.0  # before that, the chance that a step starts a burst of uniform actions
    burst_length: int = 1  # a burst lasts 1 .. burst_length steps
    record_from: int = -1  # earlier steps are left out of the shard
    layer: int = 0  # See `Block`, for this field and the next.
    random_steps_only: bool = False
    parts: bool = False  # record the parts too, if the simulator has any
    grain: int = 0  # it may be cut after every so many episodes, which changes none of them; 0: nowhere
    isolated: bool = False  # An earlier attempt lost its process, so a user's simulator gets a process of its own.


@dataclass(frozen=True)
class WorkItem:
    """The episodes of one shard."""

    name: str  # unique in the run, and fit for a file name
    segments: tuple[Segment, ...]


class Returns(NamedTuple):
    values: NDArray[np.float64]  # [episodes], discounted
    steps: int  # simulated
    cut: int = 0  # episodes that could have ended, and were still going at the segment's `stop`


class Cohort(Protocol):
    """Episodes under way, all at the same step. Their hidden states can be copied, and not read."""

    def step(self, actions: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The observations and rewards. An episode that was over before this step shows -1."""

    def copies(self, picks: NDArray[np.int64], seed: int) -> Cohort:
        """Of these episodes. Each copy goes on with chance of its own."""


Begin = Callable[[int, int], tuple[Cohort, NDArray[np.int64]]]  # (seed, episodes) -> them, and what reset showed


class Simulator(Protocol):
    """Plays episodes. Pickled once for each actor. `deadline` is a `time.time()`; past it, OutOfTime may be raised."""

    @property
    def shape(self) -> Shape: ...

    @property
    def failures(self) -> int:
        """The episodes that have failed in this process so far, and have ended with the failure reward."""

    def record(self, segment: Segment, deadline: float) -> Iterator[Block]:
        """Yield the trajectories. A block is valid until the next is asked for; all have the same column types."""

    def returns(self, segment: Segment, deadline: float) -> Returns: ...

    def close(self) -> None:
        """Close what the user's code holds in this process. It is made again if it is needed."""


@runtime_checkable
class Divisible(Protocol):
    """A simulator whose segments several workers can share."""

    @property
    def divisible(self) -> bool: ...

    def play(self, segment: Segment, deadline: float) -> Iterator[Any]:
        """The episodes, in a form that only `given` reads."""

    def given(self, played: Iterable[Any]) -> Simulator:
        """One that hands out these episodes in place of playing them."""


@runtime_checkable
class Branching(Protocol):
    """A simulator whose shape says `copies_state`."""

    def begin(self, seed: int, episodes: int) -> tuple[Cohort, NDArray[np.int64]]: ...


class Reducer(Protocol[T]):
    """Turns shards into a small summary. Neither method changes its arguments."""

    def reduce(self, blocks: Sequence[Block]) -> T: ...

    def merge(self, parts: Sequence[T]) -> T: ...


@dataclass(frozen=True)
class Reduced(Generic[T]):
    value: T
    steps: int  # simulated for it; a retry or a held shard adds none
    observed: Observed = field(default_factory=Observed)  # Of the same episodes.


class Job(Protocol[T_co]):
    def result(self) -> T_co:
        """Wait for the value. Raises OutOfTime if the job's deadline passes first."""


class Pool(Protocol):
    """Runs work, oldest job first. Methods return at once; results never depend on the number of workers."""

    def reduce(
        self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, hold: bool = False
    ) -> Job[Reduced[T]]:
        """Simulate each item into a shard, reduce it on its node, and merge the parts in a fixed tree.

        With `hold`, the shards stay until `release`, and later jobs on the same items read them again.
        """

    def score(self, heats: Sequence[tuple[Segment, ...]], deadline: float) -> Job[Reduced[Scores]]:
        """Play heats without writing shards. A heat has one segment a contestant, all on the same episodes."""

    def call(self, function: Callable[[], T], deadline: float) -> Job[T]:
        """Run a pure, picklable function on some worker."""

    def branch(self, function: Callable[[Begin], Reduced[T]], deadline: float) -> Job[Reduced[T]]:
        """The same, for a function that plays episodes which branch."""

    def side_by_side(self, functions: Sequence[Callable[[], None]]) -> None:
        """Run functions that share nothing but this pool, so that one's work fills another's waits."""

    def release(self, names: Iterable[str]) -> None:
        """Delete the held shards of the items with these names."""

    def usage(self) -> Usage: ...

    def activity(self) -> str:
        """What the pool is busy with, in words that complete "waiting for". Any thread may ask."""

    def unanswered(self) -> str | None:
        """If a deadline found the simulator stuck in a call, the message about the first such call."""

    def close(self) -> None: ...


@dataclass
class Usage:
    """What a pool has spent so far. For reports only: no decision may depend on it."""

    workers: int = 0  # the most at one time
    nodes: int = 0  # that did rollouts
    available_seconds: float = 0.0  # summed over workers, from when each was ready
    idle_seconds: float = 0.0  # the part of that in which a worker had nothing to do
    simulate_seconds: float = 0.0
    reduce_seconds: float = 0.0  # reducing, merging and calls
    shard_bytes: int = 0
    peak_scratch_bytes: int = 0
    peak_worker_bytes: int = 0  # resident memory of the largest worker process
    retries: int = 0
