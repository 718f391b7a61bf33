"""Chooses how much work goes into each remote call.

That depends on the live workers and the simulator's speed, and never changes the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from workers.pools.merge_tree import FAN_IN
from workers.work import Segment

DRIVER_SECONDS_PER_CALL = 2e-3  # The driver spends about this long on each remote call.
MIN_SLICE_SECONDS = 0.02  # A shorter slice is not worth the overhead of a call.
CALLS_PER_WORKER = 4  # This many calls per worker keep all workers busy until nearly the end of a job.
MANY_WORKERS = 16  # With this many workers or more, the driver can be the bottleneck, so items may be bundled.


def size_of(segments: Sequence[Segment]) -> int:
    """Return the number of steps in the segments, if no episode ends early."""
    return sum(each.episodes * each.stop for each in segments)


def slice_counts(sizes: Sequence[int], workers: int, seconds_per_step: float | None, jobs: int = 1) -> list[int]:
    """Return the number of slices for each of a job's items, given their sizes in steps.

    `jobs` counts this one and the others that share the workers with it. A simulator that has not been timed yet is
    assumed to be slow.
    """
    even = not len(sizes) % max(workers, 1) and max(sizes) < 2 * min(sizes)
    if workers <= jobs or even or len(sizes) >= CALLS_PER_WORKER * workers:
        return [1] * len(sizes)
    per_worker = 2 / jobs
    if seconds_per_step is not None:
        seconds = sum(sizes) * seconds_per_step
        if jobs == 1:  # No other work fills its end, so it gets more slices, if they take little of the driver's time.
            affordable = seconds / workers / max(MIN_SLICE_SECONDS, workers * DRIVER_SECONDS_PER_CALL)
            per_worker = max(per_worker, min(affordable / CALLS_PER_WORKER, CALLS_PER_WORKER))
        # The driver sends the calls one by one. With more than these, that would take longer than a slice does.
        quickest = math.sqrt(seconds / DRIVER_SECONDS_PER_CALL / jobs)
        per_worker = min(per_worker, min(quickest, seconds / MIN_SLICE_SECONDS) / workers)
    total = int(workers * (int(per_worker) or per_worker))
    return [max(total * size // sum(sizes), 1) for size in sizes]


def sliced(segments: Sequence[Segment], count: int) -> list[tuple[Segment, ...]]:
    """Split segments into at most `count` slices of similar size, with the same episodes, order and seeds."""
    slices: list[list[Segment]] = [[] for _ in range(count)]
    before, total_steps = 0, size_of(segments)
    for segment in segments:
        reseed_every = segment.reseed_every or segment.episodes
        ends = (
            round((total_steps * i / count - before) / segment.stop / reseed_every) * reseed_every
            for i in range(1, count)
        )
        edges = [0, *(min(max(end, 0), segment.episodes) for end in ends), segment.episodes]
        for pieces, low, high in zip(slices, edges, edges[1:], strict=False):
            if high > low:
                pieces.append(replace(segment, first_episode=segment.first_episode + low, episodes=high - low))
        before += segment.episodes * segment.stop
    return [tuple(pieces) for pieces in slices if pieces]


def bundle_size(items: int, workers: int) -> int:
    """Return the number of items for each call. It is a power of FAN_IN, so a bundle is a subtree of the merge tree."""
    size = 1
    while workers >= MANY_WORKERS and items >= size * FAN_IN * CALLS_PER_WORKER * workers:
        size *= FAN_IN
    return size
