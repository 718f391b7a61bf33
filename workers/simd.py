"""Vectors of 16 floats for Numba kernels. LLVM maps them to whatever registers the CPU has.

A belief step is a few dozen rows of a few vectors each. Numba's own loop vectoriser spends longer entering and
leaving such loops than running them. Positions count elements from the start of a C-contiguous array, unchecked.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

intrinsic: Any = extending.intrinsic  # its stub keeps the first parameter, which callers do not pass

WIDTH = 16
_INT, _BIT = ir.IntType(32), ir.IntType(1)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_INT, WIDTH)


def whole(count: int) -> int:
    """The least multiple of the vector width that holds `count`."""
    return -(-count // WIDTH) * WIDTH


def zeros(*shape: int) -> NDArray[np.float32]:
    """Zeros whose last axis is rounded up to whole vectors, each in one cache line."""
    shape = (*shape[:-1], whole(shape[-1]))
    size = int(np.prod(shape))
    spare = np.zeros(size + WIDTH, np.float32)
    skip = -spare.ctypes.data % (4 * WIDTH) // 4
    return spare[skip : skip + size].reshape(shape)


def padded(array: NDArray[Any]) -> NDArray[np.float32]:
    """A copy laid out like `zeros`."""
    out = zeros(*array.shape)
    out[..., : array.shape[-1]] = array
    return out


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector16")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [position])


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, WIDTH), None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **options)


def _fold(builder: Any, vector: Any, combine: Any) -> Any:
    """Combine the lanes pairwise, in an order that is the same on every CPU."""
    for half in (8, 4, 2, 1):
        swapped = builder.shuffle_vector(vector, vector, ir.Constant(_INTS, [lane ^ half for lane in range(WIDTH)]))
        vector = combine(vector, swapped)
    return builder.extract_element(vector, _INT(0))


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4, typ=_FLOATS)

    return _vector(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.void(array, types.intp, _vector), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The value in every lane."""
    return _vector(types.float32), lambda context, builder, signature, values: _spread(builder, values[0])


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return types.float32(_vector), lambda context, builder, signature, values: _fold(builder, values[0], builder.fadd)


@intrinsic
def peak(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fold(builder, values[0], lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

    return types.float32(_vector), build


@intrinsic
def if_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left > right else otherwise`, lane by lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _vector(_vector, _vector, _vector, _vector), build


@intrinsic
def keep_above(_: Any, vector: Any, least: Any, first: Any, indices: Any, weights: Any, position: Any) -> Any:
    """Write the lanes above `least` to `weights`, and `first` + their numbers to `indices`. Returns how many."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kept = builder.fcmp_ordered(">", values[0], _spread(builder, values[1]))
        numbers = builder.add(_spread(builder, values[2]), ir.Constant(_INTS, list(range(WIDTH))))
        for name, kind, array, lanes in (("i32", indices, values[3], numbers), ("f32", weights, values[4], values[0])):
            address = _address(context, builder, kind, array, values[5])
            _call(builder, f"llvm.masked.compressstore.v{WIDTH}{name}", ir.VoidType(), lanes, address, kept)
        return builder.zext(builder.ctpop(builder.bitcast(kept, ir.IntType(WIDTH))), ir.IntType(64))

    return types.int64(_vector, types.float32, types.int32, indices, weights, types.intp), build


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return _vector(_vector, _vector), build

    @overload(symbol)
    def _(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if left == right == _vector else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
