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

LONGEST_WAIT = 30.0  # seconds, for another process to compile a kernel
_DAMAGED = EOFError, pickle.UnpicklingError  # Reading a cache file that was cut short raises one of these.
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


@contextmanager
def _turn(path: str) -> Iterator[None]:
    """Wait for a lock file, though not for ever: its holder may be suspended. Without one, just go ahead."""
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


def _compile_once(dispatcher: Any, lock: str) -> None:
    """Of the processes that miss the cache together, one compiles, and the others then load what it has saved."""
    load, compile_for, turns = dispatcher._cache.load_overload, dispatcher.compile, list[ExitStack]()

    def load_in_turn(*key: Any) -> Any:
        if (found := load(*key)) is None:
            turns[-1].enter_context(_turn(lock))
        return found or load(*key)

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as turn:
            turns.append(turn)
            turn.callback(turns.pop)
            if gc.isenabled():  # the compiler makes millions of objects
                gc.disable()
                turn.callback(gc.enable)
            return compile_for(signature)

    dispatcher._cache.load_overload, dispatcher.compile = load_in_turn, compile_in_turn


class _CacheFiles:
    """A kernel's saved code, in the first of some folders that can be used. A cache that fails only costs time."""

    def __init__(self, folders: list[str], name: str, stamp: str) -> None:
        self._files = [IndexDataCacheFile(folder, name, stamp) for folder in folders]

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


def keep_fresh(compiled: Any, function: Callable[..., Any]) -> None:
    """Key a kernel's cache by content. Numba's own key covers the defining file alone, and depends on its path."""
    folders = [compiled._cache.cache_path]  # Numba has found that it can write here.
    if shared := os.environ.get("NUMBA_CACHE_DIR"):
        folders.insert(0, os.path.join(shared, "basecamp-dist"))  # Even if it is read-only, its kernels are of use.
        with suppress(OSError):
            os.makedirs(folders[0], exist_ok=True)
    stamp = xxhash.xxh3_64_hexdigest(repr((_stamp(function), sys.version, numba.__version__)).encode())
    name = f"{function.__module__}.{function.__name__}.{stamp}"
    cache, save = compiled._cache, compiled._cache.save_overload

    def save_if_possible(*compilation: Any) -> None:
        with suppress(OSError):  # Numba first tests its own folder again, and the disk may have filled up since.
            save(*compilation)

    cache._cache_file, cache.save_overload = _CacheFiles(folders, name, stamp), save_if_possible
    writable = next((folder for folder in folders if os.access(folder, os.W_OK)), folders[-1])
    _compile_once(compiled, os.path.join(writable, f"{name}.lock"))
