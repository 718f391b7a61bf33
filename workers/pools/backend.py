"""What the dispatcher needs from a cluster. Ray provides it; the scale-out benchmark simulates it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from storage.shards import Shard
from workers.scores import Observed


class Lost(Exception):
    """A process, node or stored value was lost. The work may or may not have been done."""


@dataclass
class Report:
    """The outcome of one remote call."""

    error: BaseException | None = None
    value: Any = None  # The call's value, or None if that stays in the cluster to be merged there.
    shard: Shard | None = None
    steps: int = 0
    observed: Observed = field(default_factory=Observed)  # What the call's episodes showed.
    kept: bytes | None = None  # A Parquet file of trajectories, if only the driver can write to its folder.
    seconds: float = 0.0
    memory: int = 0  # The peak resident memory of the process, in bytes.


Done = Callable[[Report], None]  # The callback for a finished call. It may be called from any thread.
ActorHandle = Any  # Each backend has its own type of handle, which the pool only passes back to it.
ValueRef = Any  # A reference to a value in the cluster. As an argument of a call, it arrives as that value.


class Ticket(NamedTuple):
    """The handles of a remote call that has been submitted."""

    call: Any  # The backend's handle for cancelling the call.
    value: ValueRef | None  # None if the value is fetched, in which case the report carries it.


class Backend(Protocol):
    def nodes(self) -> dict[str, float]:
        """Return the number of CPUs of each live node, by node id."""

    def name_of(self, node: str) -> str:
        """Return what users know a node by, such as its address."""

    def start_actor(self, done: Done, squeeze_onto: str | None = None) -> ActorHandle:
        """Start a rollout actor once a CPU is free. Its report's value is the id of its node.

        With `squeeze_onto`, the actor starts on that node and reserves no CPU. An autoscaler adds nodes for actors
        that are still pending.
        """

    def kill_actor(self, actor: ActorHandle) -> None:
        """Kill an actor, whether it is running or still pending."""

    def share(self, value: Any) -> Any:
        """Store a large value once, and return a `ValueRef` for any number of calls.

        A small value is returned as is.
        """

    def on_actor(self, actor: ActorHandle, method: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        """Call a method of `workers.pools.remote.RolloutActor`.

        An actor runs its calls in order. With `fetch`, the value comes back in the report; otherwise it stays in the
        cluster.
        """

    def on_node(self, node: str, task: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        """Run one of `workers.pools.remote.TASKS` on the given node. `fetch` is as for `on_actor`."""

    def cancel(self, ticket: Ticket) -> None:
        """Stop a task."""
