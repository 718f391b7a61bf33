"""Descriptions of work as immutable values, and the protocols of the parts that do the work.

Running the same description twice gives the same bytes on any worker, so a retry is harmless.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from storage.shards import Block
from workers.arrays import Floats, Ints
from workers.playing import Controller
from workers.scores import Observed, Scores
from workers.shape import Shape

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

NEVER = 2**31 - 1  # This step number is beyond the end of every episode.


class OutOfTime(Exception):
    """The deadline passed before the work was done."""


class Unanswered(OutOfTime):
    """The deadline passed while a call of the simulator seemed stuck. The message says where it was."""


def check_time(deadline: float) -> None:
    """Raise OutOfTime if the deadline, which is a value of `time.time()`, has passed."""
    if time.time() > deadline:
        raise OutOfTime


@dataclass(frozen=True)
class Segment:
    """A range of episodes that are played by one behaviour policy: a controller, plus exploration.

    Exploration is εz-greedy with uniform durations. At each step outside a *burst*, one begins with probability
    `burst_rate`, and lasts from 1 to `burst_length` steps. Each step of a burst draws a new uniform action.
    """

    controller: Controller
    seed: int  # It is below 2**63, and is derived from the run's seed, the purpose and the iteration.
    first_episode: int
    episodes: int
    stop: int  # Steps 0 to stop - 1 are played.
    # [members]: the probability that each policy of a mixture plays an episode. With None, member 0 plays them all.
    weights: Floats | None = None
    uniform_from: int = NEVER  # From this step on, every action is drawn uniformly.
    burst_rate: float = 0.0  # This is the ε of exploration, for the steps before `uniform_from`.
    burst_length: int = 1  # The longest burst, in steps.
    record_from: int = -1  # Earlier steps are played, but are left out of the shard.
    layer: int = 0  # See `Block`, for this field and the next.
    random_steps_only: bool = False
    # Whether to record the observations' parts as well as their symbols, if the simulator has parts.
    parts: bool = False
    # The environment is reseeded every this many episodes, so workers can split the segment at those points without
    # changing any episode. With 0 it is seeded only at the start, and the segment is never split.
    reseed_every: int = 0
    isolated: bool = False  # An earlier attempt lost its process, so a user's simulator gets a process of its own.
    # If given, its scores list each episode, with the sums of these keys of a Gymnasium environment's `info`.
    listed: tuple[str, ...] | None = None


@dataclass(frozen=True)
class WorkItem:
    """The episodes of one shard."""

    name: str  # It is unique in the run, and can be used as a file name.
    segments: tuple[Segment, ...]


class Returns(NamedTuple):
    """The outcome of playing a segment without recording it."""

    values: Floats  # [episodes]: the discounted returns.
    lengths: Ints  # [episodes]: the steps that were simulated.
    cut: int = 0  # The number of episodes that could have terminated, but were truncated at the segment's `stop`.
    tracked: Floats | None = None  # As in a `Listing`, if the segment tracks any key.

    @property
    def steps(self) -> int:
        return int(self.lengths.sum())


class ForkableEpisodes(Protocol):
    """A batch of environments in mid-episode, all at the same step, that can be forked.

    A learner may copy their hidden states, to try several actions from one state, but it cannot read them.
    """

    def step(self, actions: Ints) -> tuple[Ints, Floats]:
        """Play one action in each episode, and return the observations and rewards.

        The observation is -1 for an episode that was already over.
        """

    def copies(self, picks: Ints, seed: int) -> ForkableEpisodes:
        """Fork the episodes with the indices `picks`. Each copy goes on with its own random numbers."""


# A function of (seed, episodes) that starts that many episodes, and returns them with their first observations.
Begin = Callable[[int, int], tuple[ForkableEpisodes, Ints]]


class Simulator(Protocol):
    """Plays episodes. It is pickled once for each actor.

    Each `deadline` is a value of `time.time()`. Once it has passed, a method may raise OutOfTime.
    """

    @property
    def shape(self) -> Shape: ...

    @property
    def failures(self) -> int:
        """The episodes that have failed in this process so far, and have ended with the failure reward."""

    def record(self, segment: Segment, deadline: float) -> Iterator[Block]:
        """Yield the trajectories in blocks, which all have the same column types.

        A block is valid only until the next one is asked for.
        """

    def returns(self, segment: Segment, deadline: float) -> Returns: ...

    def close(self) -> None:
        """Close what the user's code holds in this process. It is made again if it is needed."""


@runtime_checkable
class Divisible(Protocol):
    """A simulator whose segments several workers can share."""

    @property
    def divisible(self) -> bool: ...

    def play(self, segment: Segment, deadline: float) -> Iterator[Any]:
        """Play the episodes, and yield them in a form that only `given` reads."""

    def given(self, played: Iterable[Any]) -> Simulator:
        """Return a simulator that hands out these episodes instead of playing its own."""


@runtime_checkable
class Branching(Protocol):
    """A simulator whose episodes can be forked. Its shape has `copies_state` set."""

    def begin(self, seed: int, episodes: int) -> tuple[ForkableEpisodes, Ints]: ...


class Reducer(Protocol[T]):
    """Turns shards into a small summary. Neither method changes its arguments."""

    def reduce(self, blocks: Sequence[Block]) -> T: ...

    def merge(self, parts: Sequence[T]) -> T: ...


@dataclass(frozen=True)
class Reduced(Generic[T]):
    value: T
    steps: int  # The steps that were simulated for the value. Retries and reads of a held shard add none.
    observed: Observed = field(default_factory=Observed)  # What else the same episodes showed.


class Job(Protocol[T_co]):
    def result(self) -> T_co:
        """Wait for the value. Raises OutOfTime if the job's deadline passes first."""


class Started(Protocol):
    def __call__(self, reducer: Reducer[T], /) -> Job[Reduced[T]]:
        """Give the reducer for items that are being simulated already. Call it only once."""


class Pool(Protocol):
    """Runs work, oldest job first. Methods return at once; results never depend on the number of workers."""

    def reduce(
        self, items: Sequence[WorkItem], reducer: Reducer[T], deadline: float, hold: bool = False
    ) -> Job[Reduced[T]]:
        """Simulate each item into a shard, reduce it on its node, and merge the parts in a fixed tree.

        With `hold`, the shards stay until `release`, and later jobs on the same items read them again.
        """

    def start(self, items: Sequence[WorkItem], deadline: float) -> Started:
        """Like `reduce` on new items, where the reducer depends on work that is still under way."""

    def score(self, heats: Sequence[tuple[Segment, ...]], deadline: float) -> Job[Reduced[Scores]]:
        """Evaluate several policies on the same seeds, and return the mean and covariance of their returns.

        The work is given in *heats*. A heat is one range of episodes, as a tuple with a segment for each policy. One
        worker plays a whole heat, and writes no shard.
        """

    def call(self, function: Callable[[], T], deadline: float) -> Job[T]:
        """Run a pure, picklable function on some worker."""

    def branch(self, function: Callable[[Begin], Reduced[T]], deadline: float) -> Job[Reduced[T]]:
        """Like `call`, for a function that forks episodes. It is given the simulator's `begin`."""

    def side_by_side(self, functions: Sequence[Callable[[], None]]) -> None:
        """Run functions that share nothing but this pool, so that one's work fills another's waits."""

    def release(self, names: Iterable[str]) -> None:
        """Delete the held shards of the items with these names."""

    def usage(self) -> Usage: ...

    def activity(self) -> str:
        """What the pool is busy with, in words that complete "waiting for". Any thread may ask."""

    def news(self) -> list[str]:
        """What has happened to its workers and nodes since the last call, in words for the user. Any thread may ask."""

    def unanswered(self) -> str | None:
        """If a deadline found the simulator stuck in a call, the message about the first such call."""

    def close(self) -> None: ...


@dataclass
class Usage:
    """What a pool has spent so far. For reports only: no decision may depend on it."""

    workers: int = 0  # The most workers that there were at one time.
    nodes: int = 0  # The number of nodes that did rollouts.
    available_seconds: float = 0.0  # The time since each worker became ready, summed over the workers.
    idle_seconds: float = 0.0  # The part of that time in which a worker had nothing to do.
    simulate_seconds: float = 0.0
    reduce_seconds: float = 0.0  # The time spent on reducing, on merging and on `Pool.call`.
    shard_bytes: int = 0
    peak_scratch_bytes: int = 0
    peak_worker_bytes: int = 0  # The resident memory of the largest worker process.
    retries: int = 0
