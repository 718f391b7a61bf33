"""Copies of a user's function and of the helpers that it calls.

A copy carries the globals that it uses, so it travels to any worker, whatever module or notebook it came from. It is
compiled afresh and with its indices checked, whatever `@njit` options and cache the original has.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from numba.extending import is_jitted

from workers.simulators.lockstep.extensions import Native, Overloaded, choosers_of, is_intrinsic

# Numba has its own versions of these libraries' functions, so they are not copied.
_LIBRARIES = {"numpy", "numba", "scipy", *sys.stdlib_module_names} - {"__main__"}


class Twins:
    """Makes copies that run as plain Python."""

    def __init__(self) -> None:
        self._made = dict[Any, Any]()
        self.files: set[str] = set()

    def of(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        """Return a copy of a user's function or module, and any other value as it is.

        `names` are all the names in the code that refers to the value. Of a module, only those attributes are copied.
        """
        value = value.py_func if is_jitted(value) else value
        if is_intrinsic(value):
            return Native(value)
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            return self._made.get(value) or self._helper(value)
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            return self._made.get((value, names)) or self._module(value, names)
        return value

    def _finish(self, twin: FunctionType) -> Any:
        """Return what the callers of a copy are to call."""
        return twin

    def _helper(self, function: FunctionType) -> Any:
        choosers = choosers_of(function)
        if None in choosers:
            return Native(function)
        twin = self._blank(function)
        made = self._made[function] = Overloaded(twin) if choosers else self._finish(twin)
        self._fill(twin, function)
        if choosers:
            made.choosers.extend(map(self.of, choosers))
        return made

    def _blank(self, function: FunctionType) -> FunctionType:
        """Copy a function without the values that it refers to, which may include the function itself."""
        cells = tuple(CellType() for _ in function.__closure__ or ())
        scope = {"__name__": "__main__", "__builtins__": __builtins__}
        twin = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        self.files.add(function.__code__.co_filename)
        return twin

    def _fill(self, twin: FunctionType, function: FunctionType) -> None:
        names = _names(function.__code__)
        for name in names & function.__globals__.keys():
            twin.__globals__[name] = self.of(function.__globals__[name], names)
        for cell, original in zip(twin.__closure__ or (), function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The closure's variable may not be set yet.
                cell.cell_contents = self.of(original.cell_contents, names)

    def _module(self, module: ModuleType, names: frozenset[str]) -> ModuleType:
        twin = self._made[module, names] = ModuleType(f"{module.__name__} (copy)")
        vars(twin).update({name: self.of(getattr(module, name), names) for name in names if hasattr(module, name)})
        return twin


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> frozenset[str]:
    return frozenset(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
