"""LLVM intrinsics on vectors of eight floats: a gather, and their mantissas and exponents."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ccinfer.jit.simd import Vector, address, broadcaster, constant, larger, loader, unary

LANES = 8

_VECTOR = Vector(types.float64, LANES)
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS = 52
_BIAS = 1023
_ROUNDER = 2.0**_MANTISSA_BITS  # adding it moves a small whole number into the lowest bits

load = loader(_VECTOR)
splat = broadcaster(_VECTOR)


@intrinsic
def gather(_: Any, array: Any, base: Any, offsets: Any, start: Any) -> Any:
    """Return `array[base + offsets[start : start + LANES]]`, without checking the bounds."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        data = address(context, builder, array, *operands[:2])
        index = address(context, builder, offsets, *operands[2:])
        vector = constant(_FLOATS, 0.0)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(data, [builder.load(builder.gep(index, [lane]))]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _VECTOR(array, types.intp, offsets, types.intp), emit


@unary(_VECTOR, _VECTOR)
def power_of_two(builder: Any, exponents: Any) -> Any:
    """Return two to a whole power of at most 1023, or zero where that would underflow."""
    exponents = larger(builder, exponents, constant(_FLOATS, -_BIAS))
    biased = builder.bitcast(builder.fadd(exponents, constant(_FLOATS, _ROUNDER + _BIAS)), _BITS)
    return builder.bitcast(builder.shl(biased, constant(_BITS, _MANTISSA_BITS)), _FLOATS)


@unary(_VECTOR, _VECTOR)
def exponent_of(builder: Any, values: Any) -> Any:
    """Return the floor of log2 of positive numbers."""
    biased = builder.lshr(builder.bitcast(values, _BITS), constant(_BITS, _MANTISSA_BITS))
    rounder = builder.bitcast(constant(_FLOATS, _ROUNDER), _BITS)
    shifted = builder.bitcast(builder.or_(biased, rounder), _FLOATS)
    return builder.fsub(shifted, constant(_FLOATS, _ROUNDER + _BIAS))


@unary(_VECTOR, _VECTOR)
def mantissa_of(builder: Any, values: Any) -> Any:
    """Return positive numbers scaled by a power of two into [1, 2)."""
    fraction = builder.and_(builder.bitcast(values, _BITS), constant(_BITS, 2**_MANTISSA_BITS - 1))
    return builder.bitcast(builder.or_(fraction, constant(_BITS, _BIAS << _MANTISSA_BITS)), _FLOATS)
