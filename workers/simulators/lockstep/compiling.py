"""Compiling a user's functions, and saying briefly why one cannot be."""

from __future__ import annotations

import linecache
import os
import re
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import overload

from storage.errors import InputError
from workers.simd import intrinsic
from workers.simulators.lockstep.extensions import Native, Overloaded
from workers.simulators.lockstep.twins import Twins

_ARRAY = types.Array(types.float64, 1, "C")
_RNG = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
# Lines of Numba's errors that begin with these do not say what is wrong.
_NOISE = ("Failed in nopython", "During:", "File ", "- Resolution failure", "Raised from")
STEP_RESULT = "step must return (reward, done), a number and a bool"


@overload(float, strict=False)
def _float_of_bool(value: Any) -> Any:
    """Numba lacks `float(bool)`, which many rewards use."""
    return (lambda value: 1.0 if value else 0.0) if isinstance(value, types.Boolean) else None


class _CompiledTwins(Twins):
    """Makes copies for Numba to compile, out of the copies that run as Python."""

    def of(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        if isinstance(value, Native):
            return value.original
        if isinstance(value, Overloaded):
            return self._made.get(value) or self._overload(value)
        return super().of(value, names)

    def _finish(self, twin: FunctionType) -> Any:
        return numba.njit(boundscheck=True, forceinline=True)(twin)

    def _overload(self, helper: Overloaded) -> Any:
        def stub() -> None:
            """Compiled code calls this, and Numba puts the chosen implementation in its place."""

        def choose(*types: Any, **named_types: Any) -> Any:
            found = self.of(helper.implementation(*types, **named_types))
            return getattr(found, "py_func", found)

        stub.__name__ = stub.__qualname__ = helper.body.__name__
        options: Any = {"boundscheck": True}
        overload(stub, jit_options=options, strict=False)(choose)
        self._made[helper] = stub
        return stub


def compiled(functions: Iterable[Callable[..., Any]], action_has_parts: bool) -> list[Any]:
    """Compile `reset`, `step` and `mask`. Nothing is cached, so an edit always takes effect."""
    twins = _CompiledTwins()
    found = [twins.of(function) for function in functions]
    step_arguments = _ARRAY, _ARRAY if action_has_parts else types.int64, _ARRAY, _RNG
    for function, arguments in zip(found, [(_ARRAY, _ARRAY, _RNG), step_arguments, (_ARRAY, _ARRAY)], strict=True):
        try:
            function.compile(arguments)
        except Exception as error:
            raise _refusal(error, function.py_func, twins.files) from None
    _, step, _ = found
    result: Any = step.overloads[step_arguments].signature.return_type
    numbers = types.Integer, types.Float, types.Boolean
    if not (len(parts := getattr(result, "types", ())) == 2 and all(isinstance(part, numbers) for part in parts)):
        raise InputError(f"{STEP_RESULT}, on every path, but returns {result}{first_line(step.py_func)}")
    return found


def _refusal(error: Exception, function: Any, files: set[str]) -> InputError:
    """Shorten Numba's error to its reason and the line of the user's code that it is about."""
    text, known = re.sub(r"\x1b\[[\d;]*m", "", str(error)), {os.path.basename(file): file for file in files}
    named = ((os.path.basename(file), int(line)) for file, line in re.findall(r'File "(.+?)", line (\d+)', text))
    places = [(known[name], line) for name, line in named if name in known]
    lines = (line.strip() for line in text.splitlines())
    reason = next((line for line in lines if line and not line.startswith(_NOISE)), type(error).__name__)
    if call := re.search(r"found for signature:\s+>>> (.*)", text) if reason.startswith("No implementation") else None:
        reason = f"it has no {call[1]}"
    if re.search(r"_integers\(NumPyRandomGeneratorType, [^,\n]*\)\n", text):
        reason = "it needs both bounds, as in rng.integers(0, n)"
    place = places[0] if places else (function.__code__.co_filename, function.__code__.co_firstlineno)
    return InputError(
        f"Numba cannot compile {function.__name__}: {reason[:240]}{_quote(*place)}\n"
        "Keep to numbers, tuples, NumPy arrays and math, or give compiled=False to run it as Python"
    )


def first_line(function: Callable[..., Any]) -> str:
    """Say where a function is defined, for the end of a message."""
    return _quote(function.__code__.co_filename, function.__code__.co_firstlineno)


def _quote(file: str, line: int) -> str:
    return f"\n  {file}, line {line}\n    {linecache.getline(file, line).strip()}".rstrip()


def borrowed(value: Any) -> Any:
    """Return an array or generator without reference counting, which in compiled code costs more than most steps."""
    return value


@intrinsic
def _unowned(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        twin = cgutils.create_struct_proxy(value)(context, builder, value=values[0])
        twin.meminfo = twin.meminfo.type(None)
        return twin._getvalue()

    return value(value), build


@overload(borrowed)
def _(value: Any) -> Any:
    def implementation(value: Any) -> Any:
        return _unowned(value)

    return implementation
