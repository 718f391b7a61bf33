"""How kernels are compiled."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import xxhash
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from ((?:basecamp_dist|workers|storage)\b[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _source(path: Path, root: Path) -> tuple[int, set[Path]]:
    """A file's checksum, and the modules of ours that its top level imports with `from`."""
    data, stems = path.read_bytes(), set()
    for package, names in _IMPORT.findall(data.decode()):
        home = root.joinpath(*package.split("."))
        stems |= {home, *(home / name for name in re.findall(r"\w+", names))}
    found = {file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py") if file.is_file()}
    return xxhash.xxh3_64_intdigest(data), found


def _stamp(function: Callable[..., Any]) -> list[int]:
    """The checksums of every file of ours from which a callee or a constant can reach the function."""
    reached = [Path(inspect.getfile(function))]
    root = reached[0].parents[function.__module__.count(".")]
    for path in reached:  # which grows meanwhile
        reached += _source(path, root)[1].difference(reached)
    return sorted(_source(path, root)[0] for path in reached)


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _stamp(function)  # Numba's own covers the defining file alone
        return cast(F, compiled)
    except (RuntimeError, AttributeError, OSError):  # no folder to cache in, or no way to keep the cache fresh
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, cached on disk until its file or one that it imports changes.

    A kernel must not return a named tuple to Python: Numba crashes if Ctrl-C strikes while it builds one.
    """
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered for SIMD, so the last bits can differ between CPU types."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def bare_kernel(function: F) -> F:
    """A kernel that makes and returns no array, and so counts no references, which can cost more than its work."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Ray hands over read-only arrays, and Numba would compile once for each kind."""
    view = array.view()
    view.flags.writeable = False
    return view
