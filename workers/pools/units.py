"""A job, and the units that it is split into. A unit is one remote call, which may be attempted several times."""

from __future__ import annotations

import statistics
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from storage.shards import Shard
from workers.pools.backend import ValueRef
from workers.pools.item_work import Keep
from workers.pools.merge_tree import MergeTree, Node
from workers.pools.packing import Packer
from workers.scores import Observed
from workers.work import Reduced, Reducer, Segment, WorkItem

STRAGGLER_FACTOR = 4.0  # An attempt is a straggler once it has run this many times the median of similar calls.
MIN_STRAGGLER_SECONDS = 1.0  # A shorter delay is not worth a second attempt.
UNTIMED_STRAGGLER_SECONDS = 20.0  # This limit applies until a similar call has finished and given a time to compare.


class Part(NamedTuple):
    """The result of a node of the merge tree."""

    node: Node
    value: Any  # The value itself if it was fetched, and otherwise a `ValueRef`.
    host: str


@dataclass(eq=False)
class JobState:
    """The dispatcher's record of a job. Its future receives the inputs of the root merge, and the steps simulated."""

    number: int
    deadline: float
    tree: MergeTree[Part]
    merge: Callable[[Sequence[Any]], Any] | None
    packer: Packer
    leaves: list[TreeUnit] = field(default_factory=list)
    steps: dict[Node, int] = field(default_factory=dict)  # Keyed by leaf, so that a retry is not counted twice.
    observed: dict[Node, Observed] = field(default_factory=dict)  # Keyed by leaf, for the same reason.
    future: Future[Reduced[list[Any]]] = field(default_factory=Future)
    over: bool = False
    # The durations of the latest successful calls, by kind of unit.
    seconds: dict[str, deque[float]] = field(default_factory=lambda: defaultdict(lambda: deque(maxlen=15)))

    def straggler_seconds(self, kind: str) -> float:
        """Return how long an attempt may run before a speculative copy is started."""
        peers = self.seconds[kind]
        return (
            max(MIN_STRAGGLER_SECONDS, STRAGGLER_FACTOR * statistics.median(peers))
            if peers
            else UNTIMED_STRAGGLER_SECONDS
        )


@dataclass(eq=False, kw_only=True)
class Unit:
    """One remote call that a job needs. It runs on a rollout actor if `needs_actor`, and otherwise as a task."""

    kind: ClassVar[str]  # The name of its method or task in `workers.pools.remote`.
    needs_actor: ClassVar[bool] = False

    running: int = 0  # How many attempts are in progress.
    queued: bool = False
    failures: int = 0
    slice_count: int = 1  # If above 1, its episodes are played in this many slices, which this unit then assembles.
    slices: list[Slice] = field(default_factory=list)

    @property
    def episodes(self) -> tuple[Segment, ...]:
        """The segments that it plays. This is empty unless it is a slice or can be sliced."""
        return ()

    @property
    def owner(self) -> TreeUnit:
        """The unit of a merge tree on whose behalf this one runs. It is defined only while this one is wanted."""
        raise NotImplementedError

    @property
    def wanted(self) -> bool:
        """Whether a job still needs its result."""
        raise NotImplementedError

    @property
    def fetch(self) -> bool:
        """Whether its value is sent to the driver, rather than left in the cluster."""
        return True

    def arguments(self) -> Sequence[Any]:
        raise NotImplementedError

    def _packed(self, segments: Sequence[Segment]) -> list[Any]:
        """Pack segments for a call.

        A retry runs the simulator in its own process, to find out whether it caused the failure.
        """
        return self.owner.job.packer.pack([replace(s, isolated=True) for s in segments] if self.failures else segments)

    def _episode_arguments(self) -> list[Any]:
        """Encode the deadline, the segments and any played slices. `RolloutActor._received` decodes the last two."""
        job = self.owner.job
        segments, *shared = self._packed(self.episodes)
        return [job.deadline, segments, len(self.slices), *(each.value for each in self.slices), *shared]


@dataclass(eq=False)
class Slice(Unit):
    """A share of another unit's episodes. Slices are used when a job has too few units to keep every worker busy."""

    kind, needs_actor = "play", True

    whole: Unit
    segments: tuple[Segment, ...]
    value: ValueRef | None = None  # Refers to the episodes, once they have been played.

    @property
    def episodes(self) -> tuple[Segment, ...]:
        return self.segments

    @property
    def owner(self) -> TreeUnit:
        return self.whole.owner

    @property
    def wanted(self) -> bool:
        return self.value is None and self.whole.wanted and self in self.whole.slices

    @property
    def fetch(self) -> bool:
        return False

    def arguments(self) -> Sequence[Any]:
        return self._episode_arguments()


@dataclass(eq=False)
class Rollout(Unit):
    """Simulates an item into a shard. It runs again whenever the shard is needed and missing."""

    kind, needs_actor = "simulate", True

    item: WorkItem
    held: bool = False  # Keep the shard for later jobs, until it is released.
    readers: dict[Reduce, None] = field(default_factory=dict)  # The unfinished readers, oldest first.
    shard: Shard | None = None
    observed: Observed = field(default_factory=Observed)

    @property
    def owner(self) -> TreeUnit:
        return next(iter(self.readers))

    @property
    def wanted(self) -> bool:
        return self.shard is None and bool(self.readers)

    @property
    def episodes(self) -> tuple[Segment, ...]:
        return self.item.segments

    def arguments(self) -> Sequence[Any]:
        return [self.item.name, *self._episode_arguments()]


@dataclass(eq=False)
class TreeUnit(Unit):
    """A unit whose value is a node of its job's merge tree."""

    job: JobState
    node: Node
    done: bool = field(default=False, kw_only=True)

    @property
    def owner(self) -> TreeUnit:
        return self

    @property
    def wanted(self) -> bool:
        return not (self.done or self.job.over)

    @property
    def fetch(self) -> bool:
        return self.job.tree.parent(self.node)[0] == self.job.tree.root


@dataclass(eq=False)
class Reduce(TreeUnit):
    """Applies a reducer to one shard, on the node that holds the shard."""

    kind = "reduce"

    rollout: Rollout
    reducer: Reducer[Any] | None  # It waits while this is None. See `Pool.start`.
    fresh: bool  # Whether this job is the first to use the item, and so is charged for its steps.
    keep: Keep | None

    @property
    def last(self) -> bool:
        """Whether nothing else will read the shard."""
        return not self.rollout.held and len(self.rollout.readers) == 1

    def arguments(self) -> Sequence[Any]:
        return [self.rollout.shard, self.job.packer.share(self.reducer), self.keep, self.last]


@dataclass(eq=False)
class Heat(TreeUnit):
    """Evaluates several policies on the same seeds. There is one segment for each policy."""

    kind, needs_actor = "score", True

    segments: tuple[Segment, ...]

    @property
    def episodes(self) -> tuple[Segment, ...]:
        return self.segments

    def arguments(self) -> Sequence[Any]:
        return self._episode_arguments()


@dataclass(eq=False)
class Bundle(TreeUnit):
    """Several items that one actor simulates, reduces and merges, so that the driver has fewer calls to make."""

    kind, needs_actor = "bundle", True

    items: Sequence[WorkItem]
    reducer: Reducer[Any]

    def arguments(self) -> Sequence[Any]:
        packer, sizes = self.job.packer, {item.name: len(item.segments) for item in self.items}
        segments = [segment for item in self.items for segment in item.segments]
        return [sizes, packer.share(self.reducer), self.job.deadline, *self._packed(segments)]


@dataclass(eq=False)
class Merge(TreeUnit):
    """Merges the values of a node's children."""

    kind = "merge"

    parts: list[Part]

    def arguments(self) -> Sequence[Any]:
        return [self.job.packer.share(self.job.merge), *(part.value for part in self.parts)]


@dataclass(eq=False)
class Call(TreeUnit):
    """Runs a pure function as a task, such as planning or fitting."""

    kind = "call"

    function: Callable[..., Any]

    def arguments(self) -> Sequence[Any]:
        return [self.function]


class Branch(Call):
    """Runs a function that forks episodes. It needs the simulator, so it runs on an actor."""

    kind, needs_actor = "branch", True
