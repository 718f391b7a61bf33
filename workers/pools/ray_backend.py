"""The `Backend` for Ray. Ray's own retries are off, because only the dispatcher knows where the shards are."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayError, RaySystemError, RayTaskError, RuntimeEnvSetupError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from storage.errors import InputError, RunError
from workers.pools import remote
from workers.pools.backend import ActorHandle, Done, Lost, Report, Ticket
from workers.work import Simulator

SMALL_BYTES = 90_000  # A smaller value goes with each call, which is faster. Ray itself stores those from 100 KiB.


class RayBackend:
    def __init__(self, simulator: Simulator, scratch_parent: str | None = None, cores: int | None = None) -> None:
        """`cores` is given for a private node, which advertises a number of CPUs other than its real one."""
        self._cores, self._addresses = cores, dict[str, str]()
        try:
            self._start_arguments = self.share(simulator), scratch_parent
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise InputError(
                f"the problem cannot be sent to workers ({error}): make its resources inside the factory, "
                "or use --workers 0"
            ) from None
        self._actor: Any = ray.remote(remote.RolloutActor)
        self._task: Any = ray.remote(remote.run_task)
        self._task_variants: dict[tuple[str, str, bool], Any] = {}

    def nodes(self) -> dict[str, float]:
        alive = [node for node in ray.nodes() if node["Alive"]]
        self._addresses |= {node["NodeID"]: node["NodeManagerAddress"] for node in alive}
        return {node["NodeID"]: self._cores or node["Resources"].get("CPU", 0.0) for node in alive}

    def name_of(self, node: str) -> str:
        return self._addresses.get(node) or node[:8]

    def start_actor(self, done: Done, squeeze_onto: str | None = None) -> ActorHandle:
        strategy = NodeAffinitySchedulingStrategy(squeeze_onto, soft=True) if squeeze_onto else "DEFAULT"
        placed = self._actor.options(num_cpus=0 if squeeze_onto else 1, scheduling_strategy=strategy)
        actor = placed.remote(self._cores is not None)
        self.on_actor(actor, "start", self._start_arguments, True, done)
        return actor

    def kill_actor(self, actor: ActorHandle) -> None:
        ray.kill(actor)

    def share(self, value: Any) -> Any:
        buffers: list[pickle.PickleBuffer] = []
        size = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
        return value if size + sum(buffer.raw().nbytes for buffer in buffers) < SMALL_BYTES else ray.put(value)

    def on_actor(self, actor: ActorHandle, method: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        run = actor.run if fetch else actor.run.options(num_returns=2)
        return _watch(run.remote(method, fetch, *arguments), fetch, done)

    def on_node(self, node: str, task: str, arguments: Sequence[Any], fetch: bool, done: Done) -> Ticket:
        if (node, task, fetch) not in self._task_variants:
            self._task_variants[node, task, fetch] = self._task.options(
                name=f"basecamp {task}",
                num_cpus=0,  # The actors reserve the CPUs, so a task that asked for one would never start.
                num_returns=1 if fetch else 2,
                max_retries=0,
                scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
            )
        return _watch(self._task_variants[node, task, fetch].remote(task, fetch, *arguments), fetch, done)

    def cancel(self, ticket: Ticket) -> None:
        ray.cancel(ticket.call, force=True)


def _watch(results: Any, fetch: bool, done: Done) -> Ticket:
    """Arrange for `done` to get a call's report. `results` is one object reference with `fetch`, and otherwise two."""
    ticket = Ticket(results, None) if fetch else Ticket(*results)
    ticket.call.future().add_done_callback(partial(_finish, done))
    return ticket


def _finish(done: Done, future: Future[Report]) -> None:
    error = future.exception()
    done(future.result() if error is None else Report(_translate(error)))


def _translate(error: BaseException) -> Exception:
    """Turn an error from Ray into `Lost`, which is retried, or `RunError`, which is not.

    Errors from the work itself never get here, because `remote.reported` catches them.
    """
    cause = error.cause if isinstance(error, RayTaskError) else error
    not_imported = getattr(cause, "actor_init_failed", False)
    if not_imported or isinstance(cause, RaySystemError | RuntimeEnvSetupError) or not isinstance(cause, RayError):
        detail = str(getattr(cause, "client_exc", cause)).strip().rpartition("\n")[2]
        return RunError(
            f"a worker could not load its work: {detail}. "
            "Every node needs this version of basecamp-dist, and the modules that the problem imports"
        )
    return Lost(" ".join(str(cause).split()))
