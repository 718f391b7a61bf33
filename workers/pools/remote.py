"""The code that runs on the cluster: the rollout actor and the reducer tasks.

Each call fills in a Report and returns its value. `reported` returns errors as data, so that the driver can tell
the user's exception from the loss of a process.
"""

from __future__ import annotations

import copy
import itertools
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import ray

from storage import files
from storage.errors import InputError, RunError
from storage.scratch import Scratch
from storage.shards import Shard
from workers.pools import item_work
from workers.pools.backend import Report
from workers.pools.merge_tree import fold
from workers.pools.one_thread import one_thread
from workers.pools.packing import unpack
from workers.scores import Observed, Tails
from workers.work import Begin, Divisible, Reduced, Reducer, Segment, Simulator, WorkItem


@cache
def _prepare_process() -> object:
    """Set up a worker process, once. The cache keeps the returned objects alive for as long as the process lives."""
    threads = ExitStack()
    threads.enter_context(one_thread())
    # When actors hold every CPU, Ray ends a task's process after one idle second, and the next reducer would
    # spend longer than that on imports. Ray keeps a process that owns an object, so this one stores None.
    return threads, ray.put(None)


def reported(function: Callable[..., Any], fetch: bool, *arguments: Any) -> Report | tuple[Report, Any]:
    """Run a function, and report its duration, peak memory and any error.

    With `fetch`, the value goes to the driver inside the report. Otherwise it is a second result, which stays in the
    cluster.
    """
    _prepare_process()
    report, value, start = Report(), None, time.perf_counter()
    try:
        value = function(report, *arguments)
    except Exception as error:
        report.error = _portable(error)
    report.seconds, report.memory = time.perf_counter() - start, item_work.peak_memory()
    return replace(report, value=value) if fetch else (report, value)


def _portable(error: Exception) -> Exception:
    """Return a picklable copy of an error. The traceback of an unexpected error is attached as text."""
    trace = "".join(traceback.format_exception(error)).rstrip()
    try:
        copied = pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"a worker failed:\n{trace}")
    if not isinstance(error, RunError | InputError):
        copied.add_note(f"On the worker:\n{trace}")
    return copied


class PlayedSlice(NamedTuple):
    episodes: list[Any]  # These are in the form that `Divisible.play` yields.
    observed: Observed


class RolloutActor:
    """Holds the simulator and a scratch folder on its node. Each kind of actor unit has a method here."""

    def __init__(self, local: bool) -> None:
        if local:  # As on the driver, the user's modules take precedence once ours are imported.
            sys.path.insert(0, os.getcwd())

    def run(self, method: str, fetch: bool, *arguments: Any) -> Report | tuple[Report, Any]:
        return reported(getattr(self, method), fetch, *arguments)

    def start(self, report: Report, simulator: Simulator, scratch_parent: str | None) -> str:
        self._simulator, self._numbers = simulator, itertools.count()
        # If a parent folder is given, whoever created it deletes it.
        self._scratch = Scratch(scratch_parent, detached=scratch_parent is None)
        return ray.get_runtime_context().get_node_id()

    def simulate(self, report: Report, name: str, deadline: float, *sent: Any) -> None:
        simulator, segments, earlier = self._received(*sent)
        report.shard = shard = self._write(simulator, WorkItem(name, segments), deadline)
        report.observed = Observed.merge([earlier, shard.observed])

    def score(self, report: Report, deadline: float, *sent: Any) -> Any:
        simulator, segments, earlier = self._received(*sent)
        reduced = item_work.score(simulator, segments, deadline)
        report.steps, report.observed = reduced.steps, Observed.merge([earlier, reduced.observed])
        return reduced.value

    def play(self, report: Report, deadline: float, *sent: Any) -> PlayedSlice:
        """Play one slice of an item or an evaluation. Another call assembles the slices."""
        simulator, segments, _ = self._received(*sent)
        assert isinstance(simulator, Divisible)
        before = simulator.failures
        episodes = [played for segment in segments for played in simulator.play(segment, deadline)]
        return PlayedSlice(episodes, item_work.observed(simulator, before, Tails()))

    def bundle(
        self, report: Report, sizes: dict[str, int], reducer: Reducer[Any], deadline: float, packed: Any, *shared: Any
    ) -> Any:
        """Simulate, reduce and merge several items in one call. `sizes` gives each item's number of segments."""
        segments = iter(unpack(packed, shared))

        def part(name: str) -> Any:
            shard = self._write(
                self._simulator, WorkItem(name, tuple(itertools.islice(segments, sizes[name]))), deadline
            )
            report.steps += shard.steps
            report.observed = Observed.merge([report.observed, shard.observed])
            try:
                return item_work.reduce_shard(shard, reducer, None)
            finally:
                self.delete(report, shard.path)

        return fold(map(part, sizes), len(sizes), reducer.merge)

    def branch(self, report: Report, function: Callable[[Begin], Reduced[Any]]) -> Any:
        reduced = item_work.branch(self._simulator, function)
        report.steps, report.observed = reduced.steps, reduced.observed
        return reduced.value

    def _received(
        self, packed: Sequence[Segment], slices: int, *values: Any
    ) -> tuple[Simulator, tuple[Segment, ...], Observed]:
        """Decode the arguments from `Unit._episode_arguments`.

        The first `slices` of the `values` are slices that have already been played, and the rest are the segments'
        shared values. If there are slices, the returned simulator replays them.
        """
        simulator, played = self._simulator, values[:slices]
        if played:
            assert isinstance(simulator, Divisible)
            simulator = simulator.given(itertools.chain(*(each.episodes for each in played)))
        return simulator, unpack(packed, values[slices:]), Observed.merge(each.observed for each in played)

    def _write(self, simulator: Simulator, item: WorkItem, deadline: float) -> item_work.PlayedShard:
        return item_work.simulate(
            simulator, item, self._scratch.path / f"{next(self._numbers)}-{item.name}.arrows", deadline
        )

    def delete(self, report: Report, path: str) -> None:
        Path(path).unlink(missing_ok=True)


def warm(report: Report) -> None:
    """Import the reducers' modules in a task process, while the first shards are being simulated."""
    import workers.reducers.counting  # noqa: F401


@cache
def _may_write(uri: str) -> bool:
    """Whether this node can write to a URI. `ray up` gives credentials only to the head node."""
    with suppress(InputError):
        files.check_writable(files.join(uri, "shard"))
        return True
    return False


def reduce(report: Report, shard: Shard, reducer: Reducer[Any], keep: item_work.Keep | None, delete: bool) -> Any:
    """Reduce a shard on its node. Trajectories that this node cannot save go to the driver in the report."""
    if keep and not (_may_write(keep.folder) if files.is_uri(keep.folder) else os.path.isdir(keep.folder)):
        local_keep = replace(keep, folder=os.path.dirname(shard.path))
        value = item_work.reduce_shard(shard, reducer, local_keep)
        report.kept = files.read_file(local_keep.location)
        files.delete_file(local_keep.location)
    else:
        value = item_work.reduce_shard(shard, reducer, keep)
    if delete:
        with suppress(FileNotFoundError):
            os.unlink(shard.path)
    return value


def merge(report: Report, merge_parts: Callable[[Sequence[Any]], Any], *parts: Any) -> Any:
    return merge_parts(parts)


def call(report: Report, function: Callable[[], Any]) -> Any:
    return copy.deepcopy(function)()  # Ray's arrays are read-only, and Numba would recompile for those.


TASKS: dict[str, Callable[..., Any]] = {"warm": warm, "reduce": reduce, "merge": merge, "call": call}


def run_task(task: str, fetch: bool, *arguments: Any) -> Report | tuple[Report, Any]:
    return reported(TASKS[task], fetch, *arguments)
