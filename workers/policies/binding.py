"""Making a batch policy from a kernel."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import Any

import numpy as np

from workers.compiled import specialised
from workers.playing import BatchPolicy


class _Bound(partial[None]):
    """A kernel with its first arguments fixed. It is pickled by the kernel's name, since compiled code cannot be."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _bound_by_name, (self.name, *self.args)


def bound(kernel: Callable[..., None], *arguments: object) -> BatchPolicy:
    """Return the batch policy that calls `kernel(*arguments, step, stage, live)`."""
    policy = _Bound(specialised(kernel, *arguments, rest=(0, 0, np.zeros(1, np.uint32))).func, *arguments)
    policy.name = f"{kernel.__module__}:{kernel.__name__}"
    return policy


def _bound_by_name(name: str, *arguments: object) -> BatchPolicy:
    return bound(resolve_name(name), *arguments)
