"""Tracks the units that each job still needs, and handles each result or fault.

The ledger decides what runs. The dispatcher decides where and when.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from storage import files
from storage.errors import RunError
from storage.shards import DamagedShard
from workers.pools.backend import Backend, Lost, Report
from workers.pools.fleet import Attempt, Fleet, Host, UnitQueue, Worker
from workers.pools.item_work import MAX_ATTEMPTS
from workers.pools.slicing import size_of, slice_counts, sliced
from workers.pools.units import JobState, Merge, Part, Reduce, Rollout, Slice, TreeUnit, Unit
from workers.scores import Observed
from workers.work import Reduced, Reducer


class Ledger:
    def __init__(self, backend: Backend, fleet: Fleet, workers: Callable[[], int]) -> None:
        """`workers` returns the number of workers among which to divide the work."""
        self._backend, self._fleet, self._workers = backend, fleet, workers
        self._seconds_per_step: float | None = None  # A moving average of the simulator's measured speed.
        self.jobs: set[JobState] = set()
        self.for_actors, self.for_any_host = UnitQueue(), UnitQueue()
        # An ordered set of the hosts that may now be able to start a task from their own queue.
        self.hosts_to_check: dict[Host, None] = {}

    def admit(self, job: JobState, hold: Iterable[Rollout]) -> None:
        """Accept a new job, choose how to slice its episodes, and queue its units. The shards in `hold` outlive it."""
        self.jobs.add(job)
        for rollout in hold:
            rollout.held = True
        units = [leaf.rollout if isinstance(leaf, Reduce) and leaf.fresh else leaf for leaf in job.leaves]
        if units := [unit for unit in units if any(segment.reseed_every for segment in unit.episodes)]:
            sizes, overlapping = [size_of(unit.episodes) for unit in units], 1 if job.merge else len(self.jobs)
            counts = slice_counts(sizes, self._workers(), self._seconds_per_step, overlapping)
            for unit, count in zip(units, counts, strict=True):
                unit.slice_count = count
        for leaf in job.leaves:
            self._schedule_leaf(leaf)

    def give_reducer(self, job: JobState, reducer: Reducer[Any], rollouts: Iterable[Rollout]) -> None:
        """Let a job that was admitted without a reducer go on."""
        job.merge = reducer.merge
        self.release(rollouts)
        for leaf in job.leaves:
            assert isinstance(leaf, Reduce)
            leaf.reducer = reducer
            self.route(leaf)

    def release(self, rollouts: Iterable[Rollout]) -> None:
        for rollout in rollouts:
            rollout.held = False
            self._discard_if_unused(rollout)

    def close(self, job: JobState, error: BaseException | None = None) -> None:
        """End a job, with an error if one is given, and release everything that it refers to."""
        if job.over:
            return
        job.over = True
        self.jobs.remove(job)
        for leaf in job.leaves:
            leaf.slices = []
            self._stop_reading(leaf)
        job.leaves.clear()
        job.tree.clear()
        job.packer.clear()
        if error:
            job.future.set_exception(error)

    def route(self, unit: Unit) -> None:
        """Make sure that a wanted unit is running, queued, or waiting for a shard or slices that are being produced."""
        if not unit.wanted or unit.queued or unit.running:
            return
        if unit.slice_count > 1 and not unit.slices and len(slices := sliced(unit.episodes, unit.slice_count)) > 1:
            unit.slices = [Slice(unit, segments) for segments in slices]
        if missing := [each for each in unit.slices if each.value is None]:
            for each in missing:
                self.route(each)
        elif not isinstance(unit, Reduce):
            (self.for_actors if unit.needs_actor else self.for_any_host).push(unit)
        elif not (home := self._fleet.home(unit)):
            self.route(unit.rollout)
        elif unit.reducer:
            home.queue.push(unit)
            self.hosts_to_check[home] = None

    def settle(self, attempt: Attempt, unit: Unit, report: Report) -> None:
        """Handle the outcome of a finished attempt: use its result, retry it, or fail its job."""
        if unit.episodes and not (unit.slices or report.error):
            seconds_per_step = report.seconds / size_of(unit.episodes)
            self._seconds_per_step = (seconds_per_step + (self._seconds_per_step or seconds_per_step)) / 2
        unit.slices = []  # The slices have either been consumed or may have been lost, so a retry plays them again.
        if not unit.wanted:  # Its job is over, or a speculative copy finished first.
            if report.shard and attempt.worker:
                self._delete(attempt.worker, report.shard.path)
        elif isinstance(report.error, Lost | DamagedShard):
            self._retry(attempt, unit, report.error)
        elif report.error:
            assert attempt.job
            self.close(attempt.job, report.error)
            self.route(unit)  # Another job may be waiting for the same shard.
        elif isinstance(unit, Slice):
            unit.value = attempt.ticket.value
            if all(each.value is not None for each in unit.whole.slices):
                self.route(unit.whole)
        elif isinstance(unit, Rollout):
            assert report.shard and attempt.worker
            unit.observed = report.observed
            self._fleet.store(unit, report.shard, attempt.worker)
            for reader in unit.readers:
                self.route(reader)
        elif isinstance(unit, TreeUnit):
            self._collect(attempt, unit, report)

    def _collect(self, attempt: Attempt, unit: TreeUnit, report: Report) -> None:
        """Record a finished unit's steps, and add its value to the job's merge tree."""
        job, unit.done = unit.job, True
        if isinstance(unit, Reduce):
            assert attempt.shard
            report.steps = attempt.shard.steps if unit.fresh else 0
            report.observed = unit.rollout.observed
            if unit.keep and report.kept:
                files.write_file(unit.keep.location, report.kept)
            if attempt.deletes and unit.rollout.shard is attempt.shard:
                self._fleet.forget(unit.rollout)
            self._stop_reading(unit)
        if report.steps:
            job.steps[unit.node], job.observed[unit.node] = report.steps, report.observed
        self._add(job, Part(unit.node, report.value if unit.fetch else attempt.ticket.value, attempt.host.node))

    def _add(self, job: JobState, part: Part) -> None:
        """Add a partial result to the merge tree. If that completes a group, queue its merge or finish the job."""
        if ready := job.tree.add(part.node, part):
            node, parts = ready
            if node == job.tree.root:
                self.close(job)
                totals = sum(job.steps.values()), Observed.merge(job.observed.values())
                job.future.set_result(Reduced([part.value for part in parts], *totals))
            else:
                self.route(Merge(job, node, parts))

    def _retry(self, attempt: Attempt, unit: Unit, error: Exception) -> None:
        """Requeue a unit after a lost process or a damaged shard, or fail its job if it has no attempts left."""
        unit.failures += 1
        self._fleet.spent.retries += 1
        if unit.failures >= MAX_ATTEMPTS:
            rollout = unit.rollout if isinstance(unit, Reduce) else unit.whole if isinstance(unit, Slice) else unit
            what = f"{unit.kind} of {rollout.item.name}" if isinstance(rollout, Rollout) else f"a {unit.kind} task"
            self.close(unit.owner.job, RunError(f"gave up on {what} after {MAX_ATTEMPTS} attempts: {error}"))
        elif isinstance(unit, Reduce) and isinstance(error, DamagedShard) and unit.rollout.shard is attempt.shard:
            self._discard(unit.rollout)
        elif isinstance(unit, Merge):
            self._recover(unit)
        self.route(unit)

    def _recover(self, merge: Merge) -> None:
        """Recompute the inputs of a merge that were lost with their node.

        Before the merge's last attempt, recompute all of its inputs.
        """
        job, last_chance = merge.job, merge.failures == MAX_ATTEMPTS - 1
        lost = [part.node for part in merge.parts if part.host not in self._fleet.hosts or last_chance]
        if not lost:
            return
        merge.done = True
        for part in merge.parts:
            if part.node in lost:
                for position in job.tree.leaves(part.node):
                    if last_chance:  # Charge the leaves, so that a merge that always fails cannot loop for ever.
                        job.leaves[position].failures += MAX_ATTEMPTS // 2
                    self._schedule_leaf(job.leaves[position])
            else:
                self._add(job, part)

    def _schedule_leaf(self, leaf: TreeUnit) -> None:
        leaf.done = False
        if isinstance(leaf, Reduce):
            leaf.rollout.readers[leaf] = None
        self.route(leaf)

    def _stop_reading(self, leaf: TreeUnit) -> None:
        if isinstance(leaf, Reduce):
            leaf.rollout.readers.pop(leaf, None)
            self._discard_if_unused(leaf.rollout)

    def _discard_if_unused(self, rollout: Rollout) -> None:
        if not rollout.held and not rollout.readers:
            rollout.slices = []
            self._discard(rollout)

    def _discard(self, rollout: Rollout) -> None:
        if rollout.shard:
            self._delete(self._fleet.shard_owners[rollout], rollout.shard.path)
            self._fleet.forget(rollout)

    def _delete(self, worker: Worker, path: str) -> None:
        self._backend.on_actor(worker.actor, "delete", [path], True, lambda report: None)
