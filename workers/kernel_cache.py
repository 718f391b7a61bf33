"""Where compiled kernels are kept, when they go stale, and who compiles one that is missing."""

from __future__ import annotations

import gc
import inspect
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.caching import IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock

from workers.compile_clock import COMPILING

LONGEST_WAIT = 30.0  # A process waits this many seconds for another to compile a kernel, and then does so itself.
_DAMAGED = EOFError, pickle.UnpicklingError  # Reading a cache file that was cut short raises one of these.
_IMPORT = re.compile(r"^from ((?:basecamp_dist|workers|storage)\b[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_locks: list[str] = []  # For each kernel, the file that a process locks while it compiles it.
_under_way: list[ExitStack] = []  # What ends with each compilation under way. A kernel may need another compiled.


@cache
def _source(path: Path, root: Path) -> tuple[int, set[Path]]:
    """Return a file's checksum, and the files of ours that its top level imports with `from`."""
    data, stems = path.read_bytes(), set()
    for package, names in _IMPORT.findall(data.decode()):
        home = root.joinpath(*package.split("."))
        stems |= {home, *(home / name for name in re.findall(r"\w+", names))}
    found = {file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py") if file.is_file()}
    return xxhash.xxh3_64_intdigest(data), found


def _source_checksums(function: Callable[..., Any]) -> list[int]:
    """Return the checksums of the function's file, and of all the files of ours that it imports, however indirectly."""
    reached = [Path(inspect.getfile(function))]
    root = reached[0].parents[function.__module__.count(".")]
    for path in reached:  # The list grows as the loop goes through it.
        reached += _source(path, root)[1].difference(reached)
    return sorted(_source(path, root)[0] for path in reached)


@contextmanager
def _file_lock(path: str) -> Iterator[None]:
    """Hold a lock file. Go ahead without it if locking is impossible, or takes so long that its holder may be stuck."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            file, until = stack.enter_context(open(path, "a")), time.monotonic() + LONGEST_WAIT
            while time.monotonic() < until:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield


def is_compiling() -> bool:
    """Whether any process on this node is compiling one of the kernels that this process knows."""
    with suppress(ImportError):
        import fcntl

        for path in filter(os.path.exists, list(_locks)):
            try:
                with open(path) as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                if isinstance(error, BlockingIOError):
                    return True
    return False


def _compile_once(dispatcher: Any, lock: str) -> None:
    """Of the processes that miss the cache together, one compiles, and the others then load what it has saved."""
    _locks.append(lock)
    load, compile_for = dispatcher._cache.load_overload, dispatcher.compile

    def load_or_lock(*key: Any) -> Any:
        if (found := load(*key)) is None:
            _under_way[-1].enter_context(COMPILING.running())
            _under_way[-1].enter_context(_file_lock(lock))
        return found or load(*key)

    def compile_and_unlock(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as cleanup:
            _under_way.append(cleanup)
            cleanup.callback(_under_way.pop)
            if gc.isenabled():  # The compiler makes millions of objects, so collecting garbage would slow it.
                gc.disable()
                cleanup.callback(gc.enable)
            return compile_for(signature)

    dispatcher._cache.load_overload, dispatcher.compile = load_or_lock, compile_and_unlock


class _CacheFiles:
    """A kernel's saved code, in the first of some folders that can be used. A cache that fails only costs time."""

    def __init__(self, folders: list[str], name: str, stamp: str) -> None:
        self._files = [IndexDataCacheFile(folder, name, stamp) for folder in folders]
        self._indexes = [os.path.join(folder, f"{name}.nbi") for folder in folders]

    def are_empty(self) -> bool:
        return not any(map(os.path.exists, self._indexes))

    def load(self, key: Any) -> Any:
        for file in self._files:
            with suppress(OSError, *_DAMAGED):
                if (found := file.load(key)) is not None:
                    return found
        return None

    def save(self, key: Any, data: Any) -> None:
        for file in self._files:
            with suppress(OSError):
                try:
                    file.save(key, data)
                except _DAMAGED:
                    file.flush()  # This writes an empty index.
                    file.save(key, data)
                return

    def flush(self) -> None:
        for file in self._files:
            with suppress(OSError):
                file.flush()


def is_missing(kernel: Any) -> bool:
    """Whether no version of this kernel has been saved yet, although one could be."""
    files = getattr(getattr(kernel, "_cache", None), "_cache_file", None)
    return isinstance(files, _CacheFiles) and files.are_empty()


def keep_fresh(compiled: Any, function: Callable[..., Any]) -> None:
    """Key a kernel's cache by content. Numba's own key covers the defining file alone, and depends on its path."""
    folders = [compiled._cache.cache_path]  # Numba has found that it can write here.
    if shared := os.environ.get("NUMBA_CACHE_DIR"):
        folders.insert(0, os.path.join(shared, "basecamp-dist"))  # Even if it is read-only, its kernels are of use.
        with suppress(OSError):
            os.makedirs(folders[0], exist_ok=True)
    stamp = xxhash.xxh3_64_hexdigest(repr((_source_checksums(function), sys.version, numba.__version__)).encode())
    name = f"{function.__module__}.{function.__name__}.{stamp}"
    cache, save = compiled._cache, compiled._cache.save_overload

    def save_if_possible(*compilation: Any) -> None:
        with suppress(OSError):  # Numba first tests its own folder again, and the disk may have filled up since.
            save(*compilation)

    cache._cache_file, cache.save_overload = _CacheFiles(folders, name, stamp), save_if_possible
    writable = next((folder for folder in folders if os.access(folder, os.W_OK)), folders[-1])
    _compile_once(compiled, os.path.join(writable, f"{name}.lock"))
