"""Where a run's work is done."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager

from workers.inline_pool import InlinePool
from workers.work import Pool, Simulator


@contextmanager
def open_pool(simulator: Simulator, workers: int | None, address: str | None, keep: str | None) -> Iterator[Pool]:
    with closing(InlinePool(simulator, keep)) as pool:
        yield pool
