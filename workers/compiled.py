"""How kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder to cache in
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, cached on disk. The cache notices edits to the kernel's own file only.

    A kernel must not return a named tuple to Python: Numba crashes if Ctrl-C strikes while it builds one.
    """
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered for SIMD, so the last bits can differ between CPU types."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def inline(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Ray hands over read-only arrays, and Numba would compile once for each kind."""
    view = array.view()
    view.flags.writeable = False
    return view
