"""Vector operations on one number for each chain. They give the same bits on any processor."""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from ccinfer.jit import inlined_kernel
from ccinfer.jit.simd import (
    Vector,
    address,
    constant,
    lanes_of,
    larger,
    loader,
    read,
    splatter,
    unary,
    where,
)

CHAINS = 64
GROUPS = 16
"""Chain c counts toward group `c % GROUPS`. The spread between groups is the error."""
CHUNK = 32
"""This many entries of a table are picked from at once, so a table is followed by as many more."""

_FLOATS = Vector(types.float32, CHAINS)
_INDICES = Vector(types.uint32, CHAINS)
_F = ir.VectorType(ir.FloatType(), CHAINS)
_I = ir.VectorType(ir.IntType(32), CHAINS)

_ROUNDER = 1.5 * 2.0**23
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
splat = splatter(_FLOATS)
splat_index = splatter(_INDICES)


@unary(_FLOATS, _FLOATS)
def exp2(builder: Any, values: Any) -> Any:
    """Return two to a power of at most zero, or exactly zero where that would underflow."""
    values = larger(builder, values, constant(_F, -127.0))
    shifted = builder.fadd(values, constant(_F, _ROUNDER + 127))
    fraction = builder.fsub(values, builder.fsub(shifted, constant(_F, _ROUNDER + 127)))
    power = constant(_F, _TWO_TO_THE[-1])
    for coefficient in _TWO_TO_THE[-2::-1]:
        power = builder.fadd(builder.fmul(power, fraction), constant(_F, coefficient))
    whole = builder.shl(builder.bitcast(shifted, _I), constant(_I, 23))
    # Numbers too small to be normal would slow every later operation a hundredfold.
    is_tiny = builder.fcmp_ordered("<", values, constant(_F, -100.0))
    whole = builder.select(is_tiny, constant(_I, 0), whole)
    return builder.fmul(power, builder.bitcast(whole, _F))


@unary(_FLOATS, _FLOATS)
def log2(builder: Any, values: Any) -> Any:
    """For positive numbers: the exponent, plus a series for a mantissa that is near one."""
    bits = builder.bitcast(values, _I)
    whole = builder.ashr(builder.sub(bits, constant(_I, _ROOT_OF_A_HALF)), constant(_I, 23))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(whole, constant(_I, 23))), _F)
    one = constant(_F, 1.0)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    square = builder.fmul(ratio, ratio)
    series = constant(_F, _ATANH[-1])
    for coefficient in _ATANH[-2::-1]:
        series = builder.fadd(builder.fmul(series, square), constant(_F, coefficient))
    return builder.fadd(builder.sitofp(whole, _F), builder.fmul(series, ratio))


@unary(_FLOATS, Vector(types.float32, GROUPS))
def by_group(builder: Any, values: Any) -> Any:
    while (half := values.type.count // 2) >= GROUPS:
        halves = (lanes_of(builder, values, values, range(k, k + half)) for k in (0, half))
        values = builder.fadd(*halves)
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
    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        name, lanes, registers, _ = _permute(context)
        if not name:
            return constant(_F, 0.0)  # never reached
        floats, whole = (ir.VectorType(kind.element, lanes) for kind in (_F, _I))
        kind = ir.FunctionType(floats, [floats, whole, floats][: registers + 1])
        permute = get_or_insert_function(builder.module, kind, name)
        first = address(context, builder, table, *operands[:2])
        places = (builder.gep(first, [ir.IntType(32)(k * lanes)]) for k in range(registers))
        low, *high = (read(builder, place, floats) for place in places)
        picks = (
            lanes_of(builder, operands[2], operands[2], range(k, k + lanes))
            for k in range(0, CHAINS, lanes)
        )
        pieces = [builder.call(permute, [low, own, *high]) for own in picks]
        while len(pieces) > 1:
            both = range(2 * pieces[0].type.count)
            pieces = [lanes_of(builder, *pieces[k : k + 2], both) for k in range(0, len(pieces), 2)]  # type: ignore[call-arg]
        return pieces[0]

    return _FLOATS(table, types.intp, _INDICES), emit


@intrinsic
def _gather(_: Any, table: Any, start: Any, indices: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        first = address(context, builder, table, *operands[:2])
        values = constant(_F, 0.0)
        for lane in map(ir.IntType(32), range(CHAINS)):
            index = builder.zext(builder.extract_element(operands[2], lane), ir.IntType(64))
            values = builder.insert_element(values, builder.load(builder.gep(first, [index])), lane)
        return values

    return _FLOATS(table, types.intp, _INDICES), emit
