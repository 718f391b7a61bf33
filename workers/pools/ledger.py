"""What each job still needs, and what follows from each result or fault. It decides what runs, not where or when."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from storage import files
from storage.errors import RunError
from storage.shards import DamagedShard
from workers.pools.backend import Backend, Lost, Report
from workers.pools.fleet import Attempt, Fleet, Host, Line, Worker
from workers.pools.item_work import MOST_ATTEMPTS
from workers.pools.slicing import size_of, slice_counts, sliced
from workers.pools.units import Batch, Merge, Part, Piece, Reduce, Rollout, Slice, Unit
from workers.scores import Observed
from workers.work import Reduced


class Ledger:
    def __init__(self, backend: Backend, fleet: Fleet, workers: Callable[[], int]) -> None:
        """`workers` gives the number to share work among."""
        self._backend, self._fleet, self._workers = backend, fleet, workers
        self._seconds_a_step: float | None = None
        self.batches: set[Batch] = set()
        self.for_actors, self.for_any_host = Line(), Line()
        self.stirred: dict[Host, None] = {}  # hosts that may now be able to start a task from their own line

    def admit(self, batch: Batch, hold: Iterable[Rollout]) -> None:
        self.batches.add(batch)
        for rollout in hold:
            rollout.held = True
        units = [leaf.rollout if isinstance(leaf, Reduce) and leaf.fresh else leaf for leaf in batch.leaves]
        if units := [unit for unit in units if any(segment.grain for segment in unit.episodes)]:
            counts = slice_counts([size_of(unit.episodes) for unit in units], self._workers(), self._seconds_a_step)
            for unit, count in zip(units, counts, strict=True):
                unit.cuts = count
        for leaf in batch.leaves:
            self._reopen(leaf)

    def release(self, rollouts: Iterable[Rollout]) -> None:
        for rollout in rollouts:
            rollout.held = False
            self._tidy(rollout)

    def close(self, batch: Batch, error: BaseException | None = None) -> None:
        """End a job, and let go of all that it refers to."""
        if batch.over:
            return
        batch.over = True
        self.batches.remove(batch)
        for leaf in batch.leaves:
            leaf.slices = []
            self._stop_reading(leaf)
        batch.leaves.clear()
        batch.tree.clear()
        batch.packer.clear()
        if error:
            batch.future.set_exception(error)

    def route(self, unit: Unit) -> None:
        """See that a wanted unit is running, in a line, or waiting for a shard that is on its way."""
        if not unit.wanted or unit.queued or unit.running:
            return
        if unit.cuts > 1 and not unit.slices and len(slices := sliced(unit.episodes, unit.cuts)) > 1:
            unit.slices = [Slice(unit, segments) for segments in slices]
        if missing := [each for each in unit.slices if each.value is None]:
            for each in missing:
                self.route(each)
        elif not isinstance(unit, Reduce):
            (self.for_actors if unit.needs_actor else self.for_any_host).push(unit)
        elif home := self._fleet.home(unit):
            home.line.push(unit)
            self.stirred[home] = None
        else:
            self.route(unit.rollout)

    def settle(self, attempt: Attempt, unit: Unit, report: Report) -> None:
        """Take in the outcome of an attempt that has ended."""
        if unit.episodes and not (unit.slices or report.error):
            pace = report.seconds / size_of(unit.episodes)
            self._seconds_a_step = (pace + (self._seconds_a_step or pace)) / 2
        unit.slices = []  # they have served, or may be what was lost
        if not unit.wanted:  # its job is over, or a twin was quicker
            if report.shard and attempt.worker:
                self._delete(attempt.worker, report.shard.path)
        elif isinstance(report.error, Lost | DamagedShard):
            self._retry(attempt, unit, report.error)
        elif report.error:
            assert attempt.batch
            self.close(attempt.batch, report.error)
            self.route(unit)  # another job may wait for the same shard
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
        elif isinstance(unit, Piece):
            self._collect(attempt, unit, report)

    def _collect(self, attempt: Attempt, piece: Piece, report: Report) -> None:
        batch, piece.done = piece.batch, True
        if isinstance(piece, Reduce):
            assert attempt.shard
            report.steps, report.observed = attempt.shard.steps * piece.fresh, piece.rollout.observed
            if piece.keep and report.kept:
                files.write_file(piece.keep.location, report.kept)
            if attempt.deletes and piece.rollout.shard is attempt.shard:
                self._fleet.forget(piece.rollout)
            self._stop_reading(piece)
        if report.steps:
            batch.steps[piece.node], batch.observed[piece.node] = report.steps, report.observed
        self._add(batch, Part(piece.node, report.value if piece.fetch else attempt.ticket.value, attempt.host.node))

    def _add(self, batch: Batch, part: Part) -> None:
        if ready := batch.tree.add(part.node, part):
            node, parts = ready
            if node == batch.tree.root:
                self.close(batch)
                totals = sum(batch.steps.values()), Observed.merge(batch.observed.values())
                batch.future.set_result(Reduced([part.value for part in parts], *totals))
            else:
                self.route(Merge(batch, node, parts))

    def _retry(self, attempt: Attempt, unit: Unit, error: Exception) -> None:
        unit.failures += 1
        self._fleet.spent.retries += 1
        if unit.failures >= MOST_ATTEMPTS:
            rollout = unit.rollout if isinstance(unit, Reduce) else unit.whole if isinstance(unit, Slice) else unit
            what = f"{unit.kind} of {rollout.item.name}" if isinstance(rollout, Rollout) else f"a {unit.kind} task"
            self.close(unit.owner.batch, RunError(f"gave up on {what} after {MOST_ATTEMPTS} attempts: {error}"))
        elif isinstance(unit, Reduce) and isinstance(error, DamagedShard) and unit.rollout.shard is attempt.shard:
            self._discard(unit.rollout)
        elif isinstance(unit, Merge):
            self._recover(unit)
        self.route(unit)

    def _recover(self, merge: Merge) -> None:
        """Make again the parts that went down with their node. If the merge keeps failing, trust none."""
        batch, hopeless = merge.batch, merge.failures == MOST_ATTEMPTS - 1
        lost = [part.node for part in merge.parts if part.host not in self._fleet.hosts or hopeless]
        if not lost:
            return
        merge.done = True
        for part in merge.parts:
            if part.node in lost:
                for position in batch.tree.leaves(part.node):
                    batch.leaves[position].failures += hopeless * (MOST_ATTEMPTS // 2)
                    self._reopen(batch.leaves[position])
            else:
                self._add(batch, part)

    def _reopen(self, leaf: Piece) -> None:
        leaf.done = False
        if isinstance(leaf, Reduce):
            leaf.rollout.readers[leaf] = None
        self.route(leaf)

    def _stop_reading(self, leaf: Piece) -> None:
        if isinstance(leaf, Reduce):
            leaf.rollout.readers.pop(leaf, None)
            self._tidy(leaf.rollout)

    def _tidy(self, rollout: Rollout) -> None:
        if not rollout.held and not rollout.readers:
            rollout.slices = []
            self._discard(rollout)

    def _discard(self, rollout: Rollout) -> None:
        if rollout.shard:
            self._delete(self._fleet.keepers[rollout], rollout.shard.path)
            self._fleet.forget(rollout)

    def _delete(self, worker: Worker, path: str) -> None:
        self._backend.on_actor(worker.actor, "delete", [path], True, lambda report: None)
