"""Limits BLAS and Arrow to one thread. A threaded sum rounds differently, and each core already has its own worker."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pyarrow as pa
from threadpoolctl import threadpool_limits

# These variables limit libraries that are loaded later, and child processes.
_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for the duration of a block. A value of None unsets one."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in changes}
    apply(changes)
    try:
        yield
    finally:
        apply(before)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the whole process for the duration of a block. Our Numba kernels never start threads."""
    arrow, before = pa.cpu_count(), threadpool_limits(1).get_original_num_threads()
    pa.set_cpu_count(1)
    try:
        with environment(dict.fromkeys(_VARIABLES, "1")):
            yield
    finally:
        pa.set_cpu_count(arrow)
        threadpool_limits(before)
