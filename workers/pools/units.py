"""A job, and the units that it is split into. A unit is one remote call, which may be attempted several times."""

from __future__ import annotations

import statistics
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from storage.shards import Shard
from workers.pools.item_work import Keep
from workers.pools.merge_tree import MergeTree, Node
from workers.pools.packing import Packer
from workers.scores import Observed
from workers.work import Reduced, Reducer, Segment, WorkItem

# An attempt is overdue after several times as long as its peers took, or after a long time if none has finished.
PATIENCE, LEAST_WAIT_SECONDS, BLIND_WAIT_SECONDS = 4.0, 1.0, 20.0


class Part(NamedTuple):
    """The result of a node of the merge tree."""

    node: Node
    value: Any  # or a stand-in for it
    host: str


@dataclass(eq=False)
class Batch:
    """The dispatcher's side of a job. Its future gets the root's parts, and the steps simulated."""

    number: int
    deadline: float
    tree: MergeTree[Part]
    merge: Callable[[Sequence[Any]], Any] | None
    packer: Packer
    leaves: list[Piece] = field(default_factory=list)
    steps: dict[Node, int] = field(default_factory=dict)  # by leaf, so that work done twice counts once
    observed: dict[Node, Observed] = field(default_factory=dict)  # by leaf too
    future: Future[Reduced[list[Any]]] = field(default_factory=Future)
    over: bool = False
    seconds: dict[str, deque[float]] = field(default_factory=lambda: defaultdict(lambda: deque(maxlen=15)))

    def patience(self, kind: str) -> float:
        """How long an attempt may take before another is started beside it."""
        peers = self.seconds[kind]
        return max(LEAST_WAIT_SECONDS, PATIENCE * statistics.median(peers)) if peers else BLIND_WAIT_SECONDS


@dataclass(eq=False, kw_only=True)
class Unit:
    kind: ClassVar[str]  # the name of the method or task in `workers.pools.remote`
    needs_actor: ClassVar[bool] = False

    running: int = 0  # attempts
    queued: bool = False
    failures: int = 0
    cuts: int = 1  # the slices that its episodes are to be played in, before it puts them together
    slices: list[Slice] = field(default_factory=list)

    @property
    def episodes(self) -> tuple[Segment, ...]:
        """Those that it needs, if it can be sliced or is a slice."""
        return ()

    @property
    def owner(self) -> Piece:
        """The piece on whose behalf it runs. Defined while it is wanted."""
        raise NotImplementedError

    @property
    def wanted(self) -> bool:
        raise NotImplementedError

    @property
    def fetch(self) -> bool:
        """Whether its value comes to the driver."""
        return True

    def arguments(self) -> Sequence[Any]:
        raise NotImplementedError

    def _packed(self, segments: Sequence[Segment]) -> list[Any]:
        """If an attempt has lost its process, the next one finds out whether the simulator was the cause."""
        return self.owner.batch.packer.pack(
            [replace(s, isolated=True) for s in segments] if self.failures else segments
        )

    def _sent(self) -> list[Any]:
        """Its episodes, as `workers.pools.remote` takes them."""
        batch = self.owner.batch
        segments, *shared = self._packed(self.episodes)
        return [batch.deadline, segments, len(self.slices), *(each.value for each in self.slices), *shared]


@dataclass(eq=False)
class Slice(Unit):
    """Some of the episodes of an item or a heat, where those are too few to keep every worker busy."""

    kind, needs_actor = "play", True

    whole: Unit
    segments: tuple[Segment, ...]
    value: Any = None  # a stand-in, once it is played

    @property
    def episodes(self) -> tuple[Segment, ...]:
        return self.segments

    @property
    def owner(self) -> Piece:
        return self.whole.owner

    @property
    def wanted(self) -> bool:
        return self.value is None and self.whole.wanted and self in self.whole.slices

    @property
    def fetch(self) -> bool:
        return False

    def arguments(self) -> Sequence[Any]:
        return self._sent()


@dataclass(eq=False)
class Rollout(Unit):
    """An item's shard, and the simulation that makes it whenever it is needed and missing."""

    kind, needs_actor = "simulate", True

    item: WorkItem
    held: bool = False
    readers: dict[Reduce, None] = field(default_factory=dict)  # unfinished, oldest first
    shard: Shard | None = None
    observed: Observed = field(default_factory=Observed)

    @property
    def owner(self) -> Piece:
        return next(iter(self.readers))

    @property
    def wanted(self) -> bool:
        return self.shard is None and bool(self.readers)

    @property
    def episodes(self) -> tuple[Segment, ...]:
        return self.item.segments

    def arguments(self) -> Sequence[Any]:
        return [self.item.name, *self._sent()]


@dataclass(eq=False)
class Piece(Unit):
    """A unit whose value is a node of its job's merge tree."""

    batch: Batch
    node: Node
    done: bool = field(default=False, kw_only=True)

    @property
    def owner(self) -> Piece:
        return self

    @property
    def wanted(self) -> bool:
        return not (self.done or self.batch.over)

    @property
    def fetch(self) -> bool:
        return self.batch.tree.parent(self.node)[0] == self.batch.tree.root


@dataclass(eq=False)
class Reduce(Piece):
    kind = "reduce"

    rollout: Rollout
    reducer: Reducer[Any]
    fresh: bool  # its job is the one that is charged for the item's steps
    keep: Keep | None

    @property
    def last(self) -> bool:
        """Whether nothing else will read the shard."""
        return not self.rollout.held and len(self.rollout.readers) == 1

    def arguments(self) -> Sequence[Any]:
        return [self.rollout.shard, self.batch.packer.share(self.reducer), self.keep, self.last]


@dataclass(eq=False)
class Heat(Piece):
    kind, needs_actor = "score", True

    segments: tuple[Segment, ...]

    @property
    def episodes(self) -> tuple[Segment, ...]:
        return self.segments

    def arguments(self) -> Sequence[Any]:
        return self._sent()


@dataclass(eq=False)
class Bundle(Piece):
    """Items that one actor simulates, reduces and merges by itself, where the driver could not keep up otherwise."""

    kind, needs_actor = "bundle", True

    items: Sequence[WorkItem]
    reducer: Reducer[Any]

    def arguments(self) -> Sequence[Any]:
        packer, sizes = self.batch.packer, {item.name: len(item.segments) for item in self.items}
        segments = [segment for item in self.items for segment in item.segments]
        return [sizes, packer.share(self.reducer), self.batch.deadline, *self._packed(segments)]


@dataclass(eq=False)
class Merge(Piece):
    kind = "merge"

    parts: list[Part]

    def arguments(self) -> Sequence[Any]:
        return [self.batch.packer.share(self.batch.merge), *(part.value for part in self.parts)]


@dataclass(eq=False)
class Call(Piece):
    kind = "call"

    function: Callable[..., Any]

    def arguments(self) -> Sequence[Any]:
        return [self.function]


class Branch(Call):
    kind, needs_actor = "branch", True
