"""Several numbers as one value inside a numba kernel.

numba vectorises a loop over lanes only behind checks that cost more than the lanes' work. These
operations map straight to LLVM's vector type, which it lowers for any processor. A scalar operand
stands for itself in every lane. Nothing here checks its bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model


class Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(name=f"ccinfer.Vector({element}, {lanes})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.element, types.Float)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def constant(llvm_type: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(llvm_type, [value] * llvm_type.count)


def lanes_of(builder: Any, left: Any, right: Any, indices: range | list[int]) -> Any:
    """Pick lanes from two vectors, numbered end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
    return builder.shuffle_vector(left, right, mask)


def address(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [start])


def read(builder: Any, pointer: Any, llvm_type: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(pointer, llvm_type.as_pointer()), align=1)


def _spread(context: Any, builder: Any, value: Any, its_type: Any, vector: Vector) -> Any:
    if isinstance(its_type, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), None)
    value = context.cast(builder, value, its_type, vector.element)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return lanes_of(builder, first, empty, [0] * vector.lanes)


def splatter(vector: Vector) -> Any:
    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
            return _spread(context, builder, operands[0], value, vector)

        return vector(value), emit

    return splat


def loader(vector: Vector) -> Any:
    """Make a function that reads lanes from a flat array. It widens narrower unsigned integers."""

    @intrinsic
    def load(_: Any, array: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
            pointer = address(context, builder, array, *operands)
            found = read(
                builder, pointer, context.get_value_type(Vector(array.dtype, vector.lanes))
            )
            wanted = context.get_value_type(vector)
            return found if found.type == wanted else builder.zext(found, wanted)

        return vector(array, types.intp), emit

    return load


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, operands: Any) -> None:
        stored = context.get_value_type(Vector(array.dtype, vector.lanes))
        value = operands[2]
        pointer = builder.bitcast(
            address(context, builder, array, *operands[:2]), stored.as_pointer()
        )
        builder.store(value if value.type == stored else builder.trunc(value, stored), pointer, 1)

    return types.void(array, types.intp, vector), emit


@intrinsic
def where(_: Any, mask: Any, left: Any, right: Any) -> Any:
    vector = left if isinstance(left, Vector) else right

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        pairs = zip(operands[1:], signature.args[1:], strict=True)
        return builder.select(operands[0], *(_spread(context, builder, *p, vector) for p in pairs))

    return vector(mask, left, right), emit


def unary(given: Vector, result: Vector) -> Callable[[Callable[[Any, Any], Any]], Any]:
    def define(emit: Callable[[Any, Any], Any]) -> Any:
        @intrinsic
        def operation(_: Any, value: Any) -> Any:
            return result(given), lambda _, builder, __, operands: emit(builder, *operands)

        return operation

    return define


def _binary(on_floats: Any, on_integers: Any, *, is_test: bool = False) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            pairs = zip(operands, signature.args, strict=True)
            values = [_spread(context, builder, *pair, vector) for pair in pairs]
            return (on_floats if vector.is_float else on_integers)(builder, *values)

        return (Vector(types.boolean, vector.lanes) if is_test else vector)(left, right), emit

    return operation


def _define(symbol: Any, operation: Any) -> None:
    def apply(a: Any, b: Any) -> Any:
        return operation(a, b)

    def implementation(a: Any, b: Any) -> Any:
        is_ours = isinstance(a, Vector) or isinstance(b, Vector)
        return apply if is_ours else None

    overload(symbol)(implementation)


def _test(sign: str) -> Any:
    return _binary(
        lambda builder, a, b: builder.fcmp_ordered(sign, a, b),
        lambda builder, a, b: builder.icmp_unsigned(sign, a, b),
        is_test=True,
    )


def larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


maximum = _binary(larger, None)
_define(operator.add, _binary(ir.IRBuilder.fadd, ir.IRBuilder.add))
_define(operator.sub, _binary(ir.IRBuilder.fsub, ir.IRBuilder.sub))
_define(operator.mul, _binary(ir.IRBuilder.fmul, ir.IRBuilder.mul))
_define(operator.truediv, _binary(ir.IRBuilder.fdiv, None))
_define(operator.xor, _binary(None, ir.IRBuilder.xor))
_define(operator.rshift, _binary(None, ir.IRBuilder.lshr))
_define(operator.eq, _test("=="))
_define(operator.le, _test("<="))
_define(operator.ge, _test(">="))
