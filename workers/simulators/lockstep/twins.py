"""Copies of a user's function and of the helpers that it calls.

A copy carries the globals that it uses, so it travels to any worker, whatever module or notebook it came from. It is
compiled afresh and with its indices checked, whatever `@njit` options and cache the original has.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from numba.extending import is_jitted

_LIBRARIES = {"numpy", "numba", "scipy", *sys.stdlib_module_names} - {"__main__"}  # whose functions Numba knows itself


class Twins:
    def __init__(self, finish: Callable[[FunctionType], Any] = lambda function: function) -> None:
        """`finish` gives what each copy's callers are to call."""
        self._finish, self._made = finish, dict[Any, Any]()
        self.files: set[str] = set()

    def of(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        """`names` are those that the code which holds the value mentions."""
        value = value.py_func if is_jitted(value) else value
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            return self._made.get(value) or self._function(value)
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            return self._made.get((value, names)) or self._module(value, names)
        return value

    def _function(self, function: FunctionType) -> Any:
        code, cells = function.__code__, tuple(CellType() for _ in function.__closure__ or ())
        scope, names = {"__name__": "__main__", "__builtins__": __builtins__}, _names(code)
        twin = FunctionType(code, scope, function.__name__, function.__defaults__, cells)
        twin.__kwdefaults__, self._made[function] = function.__kwdefaults__, self._finish(twin)
        self.files.add(code.co_filename)
        scope |= {name: self.of(function.__globals__[name], names) for name in names & function.__globals__.keys()}
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that is not set yet
                cell.cell_contents = self.of(original.cell_contents, names)
        return self._made[function]

    def _module(self, module: ModuleType, names: frozenset[str]) -> ModuleType:
        twin = self._made[module, names] = ModuleType(f"{module.__name__} (copy)")
        vars(twin).update({name: self.of(getattr(module, name), names) for name in names if hasattr(module, name)})
        return twin


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> frozenset[str]:
    return frozenset(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
