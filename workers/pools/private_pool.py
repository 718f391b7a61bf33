"""Starts a pool of workers on a private Ray, in steps between which the caller can do other work."""

from __future__ import annotations

from contextlib import ExitStack, closing
from functools import cached_property

from storage.scratch import Scratch
from workers.pools.cluster_pool import ClusterPool
from workers.pools.ray_backend import RayBackend
from workers.pools.ray_session import PrivateNode, private_node
from workers.work import Simulator


class PrivateStarter:
    """Close the pool that `join` returns before this."""

    def __init__(self, simulator: Simulator, workers: int, cores: int, keep: str | None) -> None:
        self._simulator, self._workers, self._keep = simulator, workers, keep
        self._cores, self._tasks = max(workers, cores), min(workers, cores + 1)
        self._stack = ExitStack()

    @cached_property
    def _node(self) -> PrivateNode:
        scratch = str(self._stack.enter_context(closing(Scratch())).path)
        return self._stack.enter_context(private_node(self._workers, self._tasks, scratch))

    def is_up(self) -> bool:
        return self._node.is_up()

    def join(self) -> ClusterPool:
        self._stack.enter_context(self._node.joined())
        backend = RayBackend(self._simulator, self._node.scratch, self._cores)
        return ClusterPool(backend, self._simulator.shape, self._workers, self._keep, self._tasks)

    def close(self) -> None:
        self._stack.close()
