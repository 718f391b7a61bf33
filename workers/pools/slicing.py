"""How finely a job is handed out. That follows the live workers and their speed, and never changes the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from workers.pools.merge_tree import FAN_IN
from workers.work import Segment

CALL_SECONDS = 2e-3  # of the driver, for each remote call
SHORTEST_SECONDS = 0.02  # of a slice
AMPLE = 4  # calls for each worker, which keep them all busy to about the end
CROWD = 16  # workers, from which the driver's calls are worth saving


def size_of(segments: Sequence[Segment]) -> int:
    return sum(each.episodes * each.stop for each in segments)


def slice_counts(sizes: Sequence[int], workers: int, seconds_a_step: float | None) -> list[int]:
    """For a job's items, into how many slices to cut each. A simulator that has not been timed is taken for slow."""
    even = not len(sizes) % max(workers, 1) and max(sizes) < 2 * min(sizes)
    if workers < 2 or even or len(sizes) >= AMPLE * workers:
        return [1] * len(sizes)
    rounds = 2.0
    if seconds_a_step is not None:
        room = sum(sizes) * seconds_a_step / workers / max(SHORTEST_SECONDS, workers * CALL_SECONDS)
        rounds = min(room, max(rounds, min(room / AMPLE, AMPLE)))  # more, once they take little of the driver's time
    total = int(workers * (int(rounds) or rounds))
    return [max(total * size // sum(sizes), 1) for size in sizes]


def sliced(segments: Sequence[Segment], count: int) -> list[tuple[Segment, ...]]:
    """At most `count` slices of about one size. In order they hold the same episodes, each seeded as before."""
    slices: list[list[Segment]] = [[] for _ in range(count)]
    before, whole = 0, size_of(segments)
    for segment in segments:
        grain = segment.grain or segment.episodes
        ends = (round((whole * i / count - before) / segment.stop / grain) * grain for i in range(1, count))
        edges = [0, *(min(max(end, 0), segment.episodes) for end in ends), segment.episodes]
        for own, low, high in zip(slices, edges, edges[1:], strict=False):
            if high > low:
                own.append(replace(segment, first_episode=segment.first_episode + low, episodes=high - low))
        before += segment.episodes * segment.stop
    return [tuple(own) for own in slices if own]


def bundle_size(items: int, workers: int) -> int:
    """The items to hand out in one call: a whole branch of the merge tree."""
    size = 1
    while workers >= CROWD and items >= size * FAN_IN * AMPLE * workers:
        size *= FAN_IN
    return size
