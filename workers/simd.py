"""SIMD vectors of 16 floats for Numba kernels. LLVM maps them to whatever registers the CPU has.

A step of the Bayes filter reads a few dozen rows of a few vectors each. Numba's own loop vectoriser spends longer
entering and leaving such short loops than running them.

A `position` counts elements from the start of a C-contiguous array, and is not checked. The functions marked
`@intrinsic` are given Numba's types and generate LLVM code, so their annotations are not those of a call.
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

from workers.arrays import Singles

intrinsic: Any = extending.intrinsic  # Its type stub keeps the first parameter, which callers do not pass.

WIDTH = 16  # The number of floats in a vector. They fill one 64-byte cache line.
_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(_INT, WIDTH)


def whole(count: int) -> int:
    """Round `count` up to a multiple of the vector length."""
    return -(-count // WIDTH) * WIDTH


def zeros(*shape: int) -> Singles:
    """Return zeros whose last axis is rounded up to whole vectors, each of which is aligned to a cache line."""
    shape = (*shape[:-1], whole(shape[-1]))
    size = int(np.prod(shape))
    spare = np.zeros(size + WIDTH, np.float32)
    skip = -spare.ctypes.data % (4 * WIDTH) // 4
    return spare[skip : skip + size].reshape(shape)


def padded(array: NDArray[Any]) -> Singles:
    """Return a copy that is padded and aligned as by `zeros`."""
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


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, WIDTH), None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **options)


def _reduce_pairwise(builder: Any, vector: Any, combine: Any) -> Any:
    """Combine a vector's elements pairwise, in an order that is the same on every CPU."""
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
    """Return a vector with the value in every element."""
    return _vector(types.float32), lambda context, builder, signature, values: _broadcast(builder, values[0])


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's elements."""
    return types.float32(_vector), lambda context, builder, signature, values: _reduce_pairwise(
        builder, values[0], builder.fadd
    )


@intrinsic
def peak(_: Any, vector: Any) -> Any:
    """Return the largest of a vector's elements."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _reduce_pairwise(builder, values[0], lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

    return types.float32(_vector), build


@intrinsic
def if_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if left > right else otherwise`, element by element."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _vector(_vector, _vector, _vector, _vector), build


@intrinsic
def keep_above(_: Any, vector: Any, least: Any, first: Any, indices: Any, weights: Any, position: Any) -> Any:
    """Append the elements that are above `least` to a sparse vector, and return how many there were.

    From `position` on, their values go to `weights`, and `first` plus their places in the vector go to `indices`.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kept = builder.fcmp_ordered(">", values[0], _broadcast(builder, values[1]))
        numbers = builder.add(_broadcast(builder, values[2]), ir.Constant(_INTS, list(range(WIDTH))))
        for name, kind, array, lanes in (("i32", indices, values[3], numbers), ("f32", weights, values[4], values[0])):
            address = _address(context, builder, kind, array, values[5])
            _call(builder, f"llvm.masked.compressstore.v{WIDTH}{name}", ir.VoidType(), lanes, address, kept)
        return builder.zext(builder.ctpop(builder.bitcast(kept, ir.IntType(WIDTH))), ir.IntType(64))

    return types.int64(_vector, types.float32, types.int32, indices, weights, types.intp), build


def _define_operator(symbol: Any, instruction: str) -> None:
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


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")
