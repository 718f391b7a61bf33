"""Decorators that compile functions with Numba. A *kernel* is such a function that Python calls."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from workers.kernel_cache import keep_fresh

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    # No kernel is called through a C function pointer, and Numba's wrapper for that takes long to compile.
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
        keep_fresh(compiled, function)
        return cast(F, compiled)
    # There is no folder to cache in, or no way to keep the cache fresh.
    except (RuntimeError, AttributeError, OSError):
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, cached on disk until its file or one that it imports changes.

    A kernel must not return a named tuple to Python: Numba crashes if Ctrl-C strikes while it builds one. It should
    copy arrays by a loop, since assigning one to a slice compiles seconds' worth of code for an error message.
    """
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered for SIMD, so the last bits can differ between CPU types."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def bare_kernel(function: F) -> F:
    """A kernel without reference counting, which can cost more than its work. It cannot make or return an array."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view of the array.

    Ray hands over read-only arrays, and Numba would otherwise compile a kernel for those and again for writable ones.
    """
    view = array.view()
    view.flags.writeable = False
    return view


def specialised(function: Callable[..., T], *arguments: object, rest: tuple[object, ...]) -> partial[T]:
    """A kernel with its first arguments fixed. `rest` holds examples of the others, whose types must never change.

    Numba would work out the types of all the arguments at each call, which can cost more than a small kernel's work.
    Here the compiled function is looked up once, and then called directly.
    """
    dispatcher: Any = function
    types = tuple(map(_type_of, (*arguments, *rest)))
    known = dispatcher.overloads.get(types)
    return partial(known.entry_point if known else dispatcher.compile(types), *arguments)


_TYPES: dict[object, Any] = {}


def _type_of(value: object) -> Any:
    """Return `numba.typeof(value)`, which for an array takes as long as hundreds of a quick simulator's steps."""
    if (key := _outline(value)) not in _TYPES:
        _TYPES[key] = numba.typeof(value)
    return _TYPES[key]


def _outline(value: object) -> object:
    """Return all that decides a value's type in Numba."""
    if type(value) is np.ndarray:
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_outline, value)
    return numba.typeof(value)
