"""What the dispatcher needs from a cluster. Ray provides it; the scale-out benchmark simulates it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from storage.shards import Shard
from workers.scores import Observed


class Lost(Exception):
    """A process, node or stored value went away. The work may or may not have been done."""


@dataclass
class Report:
    """What comes back from every remote call."""

    error: BaseException | None = None
    value: Any = None  # unless it stays in the cluster, to be merged there
    shard: Shard | None = None
    steps: int = 0
    observed: Observed = field(default_factory=Observed)  # Of the episodes that the call played.
    kept: bytes | None = None  # a Parquet file for a folder that only the driver can write to
    seconds: float = 0.0
    memory: int = 0


Done = Callable[[Report], None]  # may be called from any thread


class Ticket(NamedTuple):
    call: Any  # for `cancel`
    value: Any  # stands for the value in the arguments of a later call, or None if the report carries it


class Backend(Protocol):
    def nodes(self) -> dict[str, float]:
        """The CPUs of each live node."""

    def hire(self, done: Done, squeeze_onto: str | None = None) -> Any:
        """Start a rollout actor once a CPU is free, or on the named node without one. It reports its node.

        An autoscaler adds nodes for the actors that wait.
        """

    def fire(self, actor: Any) -> None: ...

    def share(self, value: Any) -> Any:
        """A stand-in for a large value, to be given as an argument any number of times. A small one is itself."""

    def on_actor(self, actor: Any, method: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        """Call a method of `workers.pools.remote.RolloutActor`. An actor takes its calls in order."""

    def on_node(self, node: str, task: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        """Run a task of `workers.pools.remote`."""

    def cancel(self, ticket: Ticket) -> None:
        """Stop a task."""
