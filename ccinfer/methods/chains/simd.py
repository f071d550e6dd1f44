"""Vector operations on one number for each chain. They give the same bits on any processor."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic
from numpy.typing import NDArray

from ccinfer.jit import inlined_kernel
from ccinfer.jit.simd import (
    Vector,
    address,
    broadcaster,
    constant,
    larger,
    loader,
    read,
    shuffle,
    unary,
    where,
)

Floats32 = NDArray[np.float32]

CHAINS = 64
GROUPS = 16
"""Chain c counts toward group `c % GROUPS`. The spread between groups is the error."""
CHUNK = 32
"""This many entries of a table are picked from at once, so a table is followed by as many more."""

_FLOATS = Vector(types.float32, CHAINS)
_INDICES = Vector(types.uint32, CHAINS)
_F = ir.VectorType(ir.FloatType(), CHAINS)
_I = ir.VectorType(ir.IntType(32), CHAINS)

_MANTISSA_BITS = 23  # of a float32
_EXPONENT_BIAS = 127
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it rounds to an integer, in the lowest bits
_LEAST_POWER = -100.0  # below which `exp2` gives zero
# Coefficients, constant first: of 2^f for |f| <= 1/2, and of log2((1 + r) / (1 - r)) / r in r^2.
_TWO_TO_THE = (1.0, 0.69314720, 0.24022647, 0.05550329, 0.00961848, 0.00133999, 0.00015346)
_ATANH = tuple(2 / math.log(2) / power for power in (1, 3, 5, 7))
_ROOT_OF_A_HALF = 0x3F3504F3  # its bits


class _Permute(NamedTuple):
    """An instruction that picks entries from registers, many times as fast as a gather."""

    name: str
    lanes: int
    registers: int
    most: int
    """Entries, beyond which a gather is quicker after all."""


_PERMUTES = {
    "+avx512f": _Permute("llvm.x86.avx512.vpermi2var.ps.512", 16, 2, 256),
    "+avx2": _Permute("llvm.x86.avx2.permps", 8, 1, 32),
    "": _Permute("", CHAINS, 1, 0),
}

load = loader(_FLOATS)
load_indices = loader(_INDICES)
load_groups = loader(Vector(types.float32, GROUPS))
splat = broadcaster(_FLOATS)
splat_index = broadcaster(_INDICES)


def _polynomial(builder: Any, coefficients: Sequence[float], point: Any) -> Any:
    """Evaluate by Horner's rule."""
    value = constant(_F, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = builder.fadd(builder.fmul(value, point), constant(_F, coefficient))
    return value


@unary(_FLOATS, _FLOATS)
def exp2(builder: Any, values: Any) -> Any:
    """Return two to a power of at most zero, or exactly zero where that would underflow."""
    values = larger(builder, values, constant(_F, -127.0))
    rounder = constant(_F, _ROUNDER + _EXPONENT_BIAS)
    shifted = builder.fadd(values, rounder)
    fraction = builder.fsub(values, builder.fsub(shifted, rounder))
    power = _polynomial(builder, _TWO_TO_THE, fraction)
    whole = builder.shl(builder.bitcast(shifted, _I), constant(_I, _MANTISSA_BITS))
    # Numbers too small to be normal would slow every later operation a hundredfold.
    is_tiny = builder.fcmp_ordered("<", values, constant(_F, _LEAST_POWER))
    whole = builder.select(is_tiny, constant(_I, 0), whole)
    return builder.fmul(power, builder.bitcast(whole, _F))


@unary(_FLOATS, _FLOATS)
def log2(builder: Any, values: Any) -> Any:
    """For positive numbers: the exponent, plus a series for a mantissa that is near one."""
    bits = builder.bitcast(values, _I)
    shift = constant(_I, _MANTISSA_BITS)
    whole = builder.ashr(builder.sub(bits, constant(_I, _ROOT_OF_A_HALF)), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(whole, shift)), _F)
    one = constant(_F, 1.0)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = _polynomial(builder, _ATANH, builder.fmul(ratio, ratio))
    return builder.fadd(builder.sitofp(whole, _F), builder.fmul(series, ratio))


@unary(_FLOATS, Vector(types.float32, GROUPS))
def by_group(builder: Any, values: Any) -> Any:
    """Sum the chains of each group."""
    while values.type.count > GROUPS:
        half = values.type.count // 2
        low = shuffle(builder, values, values, range(half))
        high = shuffle(builder, values, values, range(half, 2 * half))
        values = builder.fadd(low, high)
    return values


@unary(_INDICES, _FLOATS)
def to_float(builder: Any, values: Any) -> Any:
    return builder.sitofp(values, _F)


@unary(_FLOATS, _INDICES)
def to_index(builder: Any, values: Any) -> Any:
    return builder.fptosi(values, _I)


@inlined_kernel
def uniform(counter: int, keys: Any) -> Any:
    """Hash a counter with each chain's two keys, to a number strictly between 0 and 1."""
    bits = load_indices(keys, 0) + counter * 0x9E3779B9
    bits = (bits ^ (bits >> 16)) * 0x21F0AAAD ^ load_indices(keys, CHAINS)
    bits = (bits ^ (bits >> 15)) * 0x735A2D97
    return (to_float((bits ^ (bits >> 15)) >> 9) + 0.5) * 2.0**-23


@inlined_kernel
def look_up(table: Any, start: int, size: int, indices: Any) -> Any:
    """Return `table[start + indices]`, where every index is below `size`."""
    if size > _most_picked():
        return _gather(table, start, indices)
    values = _pick(table, start, indices)
    for first in range(_picked_at_once(), size, _picked_at_once()):
        values = where(indices >= first, _pick(table, start + first, indices), values)
    return values


def _permute(context: Any) -> _Permute:
    """Return the best instruction that the target processor has."""
    features = context.codegen().magic_tuple()[2]
    return next(permute for feature, permute in _PERMUTES.items() if feature in features)


@intrinsic
def _most_picked(_: Any) -> Any:
    return types.intp(), lambda context, *_: ir.IntType(64)(_permute(context).most)


@intrinsic
def _picked_at_once(_: Any) -> Any:
    def emit(context: Any, *_: Any) -> Any:
        return ir.IntType(64)(_permute(context).lanes * _permute(context).registers)

    return types.intp(), emit


@intrinsic
def _pick(_: Any, table: Any, start: Any, indices: Any) -> Any:
    """Look up by permuting registers, with each index taken modulo `_picked_at_once()`."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        name, lanes, registers, _ = _permute(context)
        if not name:
            return constant(_F, 0.0)  # never reached
        floats = ir.VectorType(_F.element, lanes)
        integers = ir.VectorType(_I.element, lanes)
        signature = ir.FunctionType(floats, [floats, integers, floats][: registers + 1])
        permute = get_or_insert_function(builder.module, signature, name)
        table_value, start_value, index_vector = operands
        first = address(context, builder, table, table_value, start_value)
        places = (builder.gep(first, [ir.IntType(32)(k * lanes)]) for k in range(registers))
        low, *high = (read(builder, place, floats) for place in places)
        # Permute a register's worth of indices at a time, and join the results in pairs.
        pieces = []
        for lane in range(0, CHAINS, lanes):
            picks = shuffle(builder, index_vector, index_vector, range(lane, lane + lanes))
            pieces.append(builder.call(permute, [low, picks, *high]))
        while len(pieces) > 1:
            both = range(2 * pieces[0].type.count)
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [shuffle(builder, left, right, both) for left, right in pairs]
        return pieces[0]

    return _FLOATS(table, types.intp, _INDICES), emit


@intrinsic
def _gather(_: Any, table: Any, start: Any, indices: Any) -> Any:
    """Look up one lane at a time."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        table_value, start_value, index_vector = operands
        first = address(context, builder, table, table_value, start_value)
        values = constant(_F, 0.0)
        for lane in map(ir.IntType(32), range(CHAINS)):
            index = builder.zext(builder.extract_element(index_vector, lane), ir.IntType(64))
            values = builder.insert_element(values, builder.load(builder.gep(first, [index])), lane)
        return values

    return _FLOATS(table, types.intp, _INDICES), emit
