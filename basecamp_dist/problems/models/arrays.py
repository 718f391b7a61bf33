"""Checks the arrays that a user gives, and turns them into sparse tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from basecamp_dist.problems.limits import check_limit
from storage.errors import InputError

AXES = {
    "transition": ("action", "state", "next state"),
    "observation": ("action", "next state", "observation"),
    "reward": ("action", "state"),
    "outcome_reward": ("action", "state", "next state", "observation"),
}


def numbers(value: Any, key: str) -> NDArray[Any]:
    """Convert `value` to a non-empty array of real numbers. `key` names it in error messages."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise InputError(f"{key} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{key} must hold real numbers, not {array.dtype.name} values")
    if not array.size:
        raise InputError(f"{key} is empty: its shape is {array.shape}")
    # SciPy's sparse arrays take neither half floats nor a foreign byte order.
    return array.astype(np.float64) if array.dtype == np.float16 or not array.dtype.isnative else array


def steps_of(key: str, shape: tuple[int, ...], expected: tuple[int | None, ...]) -> int | None:
    """Check a table's shape, and return the length of its leading axis of steps, or None if it has no such axis.

    `expected` is the shape without that axis, with None where any length will do.
    """

    def fits(lengths: tuple[int, ...]) -> bool:
        return len(lengths) == len(expected) and all(e in (None, n) for e, n in zip(expected, lengths, strict=True))

    if fits(shape):
        return None
    if fits(shape[1:]):
        return shape[0]
    wanted = ", ".join("any" if n is None else str(n) for n in expected)
    message = f"{key} has shape {shape}, but must be [{', '.join(AXES[key])}] = ({wanted})"
    message += ", with or without a leading axis of steps"
    if key == "reward" and shape[:3] == (*expected, expected[1]):
        message += "; rewards that depend on the observation go in outcome_reward"
    elif len(shape) - len(expected) in (0, 1) and all(shape.count(n) >= expected.count(n) for n in expected if n):
        message += "; its axes look swapped"
    raise InputError(message)


@dataclass(frozen=True)
class Table:
    """A transition or observation table as the user gave it."""

    key: str
    shape: tuple[int, ...]
    source: Any  # an array, or a list of sparse matrices

    @staticmethod
    def of(value: Any, key: str) -> Table:
        if sparse.issparse(value):
            raise InputError(f"a sparse {key} must be a list with one matrix for each action")
        if not (isinstance(value, list | tuple) and any(sparse.issparse(matrix) for matrix in value)):
            array = numbers(value, key)
            return Table(key, array.shape, array)
        shapes = {np.shape(matrix) for matrix in value}
        if len(shapes) > 1 or not all(map(sparse.issparse, value)) or any(map(np.iscomplexobj, value)):
            raise InputError(f"the matrices of {key} must all be sparse, real and of one shape")
        return Table(key, (len(value), *shapes.pop()), value)

    def rows(self, layers: int) -> sparse.csr_array:
        """Return the sparse matrix [layers * actions * states, columns].

        A table with no axis of steps is repeated for each layer.
        """
        repeats = layers if len(self.shape) == 3 else 1
        if isinstance(self.source, np.ndarray):
            check_limit("entries", int(np.count_nonzero(self.source)) * repeats, self.key)
            table = sparse.csr_array(self.source.reshape(-1, self.shape[-1]), dtype=np.float64)
        else:
            check_limit("entries", sum(matrix.nnz for matrix in self.source) * repeats, self.key)
            table = sparse.csr_array(sparse.vstack(self.source), dtype=np.float64, copy=True)
            table.sum_duplicates()
            table.eliminate_zeros()
        return table[np.tile(np.arange(table.shape[0]), repeats)] if repeats > 1 else table

    def swap_hint(self) -> str:
        """Return a hint for the error message if the table sums to 1 over the wrong axis, and "" otherwise."""
        if isinstance(self.source, np.ndarray):
            for axis in (-2, -3):
                with np.errstate(all="ignore"):
                    fits = np.allclose(self.source.sum(axis), 1, atol=0.002)
                if fits:
                    order = ", ".join(AXES[self.key])
                    return f"; they do over axis {len(self.shape) + axis}, so the axes look swapped: use [{order}]"
        return ""
