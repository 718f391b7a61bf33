"""Helpers that extend Numba, and whose Python body may be only a stub: those with an `@overload`, and intrinsics.

The classes here let the Python version of a simulator call them. `compiling.py` hands them back to Numba.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numba
from numba.core.typing.templates import builtin_registry

Function = Callable[..., Any]


@dataclass(eq=False)
class Overloaded:
    """A helper with its overloads. Numba knows them by the helper's identity, which a copy or a pickle would lose."""

    body: Function
    choosers: list[Function] = field(default_factory=list)  # Each maps argument types to an implementation, or None.

    def implementation(self, *types: Any, **named_types: Any) -> Any:
        """Return the function that the first fitting overload gives for these types, or None if none fits."""
        for chooser in self.choosers:
            if found := chooser(*types, **named_types):
                return found[1] if isinstance(found, tuple) else found  # A signature may come with it.
        return None

    def __call__(self, *values: Any, **named: Any) -> Any:
        """Run as Python the implementation that compiled code would use."""
        try:
            found = self.implementation(*map(numba.typeof, values), **{k: numba.typeof(v) for k, v in named.items()})
        except (ValueError, numba.NumbaError):  # Numba has no type for an argument, or the overloads refuse it.
            found = None
        return (found or self.body)(*values, **named)


@dataclass(eq=False)
class Native:
    """A helper that exists only as machine code, so that even Python has to call it through Numba."""

    original: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return Native, (self.original,)

    @cached_property
    def _compiled(self) -> Function:
        original = self.original
        return numba.njit(lambda *values: original(*values))

    def __call__(self, *values: Any) -> Any:
        return self._compiled(*values)


def choosers_of(function: Function) -> list[Function | None]:
    """Return the function behind each `@overload` of a helper, and None for each typing rule of a lower level.

    `@register_jitable` is left out, because it only tells Numba to compile the helper's own body.
    """
    kinds = (kind for value, kind in builtin_registry.globals if value is function)
    found = [getattr(template, "_overload_func", None) for kind in kinds for template in getattr(kind, "templates", ())]
    return [each for each in found if not getattr(each, "__qualname__", "").startswith("register_jitable.")]


def is_intrinsic(value: Any) -> bool:
    return isinstance(value, numba.core.extending._Intrinsic)
