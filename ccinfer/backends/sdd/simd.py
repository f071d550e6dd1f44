"""Eight floats as one value inside a numba kernel.

numba vectorises a loop over lanes only behind checks that cost more than eight lanes of work.
These operations map straight to LLVM's vector type, which it lowers for any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS, _BIAS = 52, 1023
_ROUNDER = 2.0**_MANTISSA_BITS  # adding it moves a small whole number into the lowest bits


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ccinfer.Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


_VECTOR = _Vector()


def _all(vector_type: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(vector_type, [value] * LANES)


def _unary(emit: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        return _VECTOR(_VECTOR), lambda _, builder, __, operands: emit(builder, *operands)

    return operation


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return _VECTOR(_VECTOR, _VECTOR), lambda _, builder, __, operands: emit(builder, *operands)

    return operation


def _define(symbol: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    operation = _binary(emit)
    overload(symbol)(
        lambda a, b: (lambda a, b: operation(a, b)) if a == b == _VECTOR else None  # noqa: PLW0108
    )


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _address(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, operands[0]).data
    return builder.bitcast(builder.gep(data, [operands[1]]), _FLOATS.as_pointer())


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
maximum = _binary(_larger)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return `array[start : start + LANES]` of a flat array, without checking the bounds."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.load(_address(context, builder, signature, operands), align=8)

    return _VECTOR(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Set `array[start : start + LANES]` of a flat array, without checking the bounds."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        builder.store(operands[2], _address(context, builder, signature, operands), align=8)

    return types.void(array, types.intp, _VECTOR), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return `value` in every lane."""

    def emit(_: Any, builder: Any, __: Any, operands: Any) -> Any:
        vector = _all(_FLOATS, 0.0)
        for lane in range(LANES):
            vector = builder.insert_element(vector, operands[0], ir.IntType(32)(lane))
        return vector

    return _VECTOR(types.float64), emit


@intrinsic
def gather(_: Any, array: Any, base: Any, offsets: Any, start: Any) -> Any:
    """Return `array[base + offsets[start : start + LANES]]`, without checking the bounds."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        data, index = (
            context.make_array(signature.args[k])(context, builder, operands[k]).data
            for k in (0, 2)
        )
        data, index = builder.gep(data, [operands[1]]), builder.gep(index, [operands[3]])
        vector = _all(_FLOATS, 0.0)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(data, [builder.load(builder.gep(index, [lane]))]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _VECTOR(array, types.intp, offsets, types.intp), emit


@_unary
def power_of_two(builder: Any, exponents: Any) -> Any:
    """Return two to a whole power of at most 1023, or zero where that would underflow."""
    exponents = _larger(builder, exponents, _all(_FLOATS, -_BIAS))
    biased = builder.bitcast(builder.fadd(exponents, _all(_FLOATS, _ROUNDER + _BIAS)), _BITS)
    return builder.bitcast(builder.shl(biased, _all(_BITS, _MANTISSA_BITS)), _FLOATS)


@_unary
def exponent_of(builder: Any, values: Any) -> Any:
    """Return the floor of log2 of positive numbers."""
    biased = builder.lshr(builder.bitcast(values, _BITS), _all(_BITS, _MANTISSA_BITS))
    rounder = builder.bitcast(_all(_FLOATS, _ROUNDER), _BITS)
    shifted = builder.bitcast(builder.or_(biased, rounder), _FLOATS)
    return builder.fsub(shifted, _all(_FLOATS, _ROUNDER + _BIAS))


@_unary
def mantissa_of(builder: Any, values: Any) -> Any:
    """Return positive numbers scaled by a power of two into [1, 2)."""
    fraction = builder.and_(builder.bitcast(values, _BITS), _all(_BITS, 2**_MANTISSA_BITS - 1))
    return builder.bitcast(builder.or_(fraction, _all(_BITS, _BIAS << _MANTISSA_BITS)), _FLOATS)
