"""SIMD vectors for numba kernels: several numbers, the lanes, as one value.

numba vectorises a loop over lanes only behind checks that cost more than the lanes' work. These
operations map straight to LLVM's vector type, which it lowers for any processor. A scalar operand
stands for itself in every lane. Nothing here checks its bounds.

An `@intrinsic` is called at compile time with the types of its arguments. It returns a signature,
and a function `emit` that is given the arguments' LLVM values and writes the instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model


class Vector(types.Type):
    """The numba type of `lanes` numbers of type `element`."""

    def __init__(self, element: types.Type, lanes: int) -> None:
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


def shuffle(
    builder: ir.IRBuilder, left: ir.Value, right: ir.Value, indices: range | list[int]
) -> ir.Value:
    """Pick lanes from two vectors, numbered end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
    return builder.shuffle_vector(left, right, mask)


def address(
    context: Any, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value, start: ir.Value
) -> ir.Value:
    """Emit a pointer to `array[start]`."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [start])


def read(builder: ir.IRBuilder, pointer: ir.Value, llvm_type: ir.VectorType) -> ir.Value:
    """Emit a load of one vector, which need not be aligned."""
    return builder.load(builder.bitcast(pointer, llvm_type.as_pointer()), align=1)


def _broadcast(
    context: Any, builder: ir.IRBuilder, value: Any, value_type: types.Type, vector: Vector
) -> Any:
    """Emit a vector with a scalar in every lane. A vector is returned as it is."""
    if isinstance(value_type, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), None)
    value = context.cast(builder, value, value_type, vector.element)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * vector.lanes)


def broadcaster(vector: Vector) -> Any:
    """Make a function that puts a scalar in every lane."""

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, _: Any, operands: Any) -> Any:
            return _broadcast(context, builder, operands[0], value, vector)

        return vector(value), emit

    return splat


def loader(vector: Vector) -> Any:
    """Make a function that reads lanes from a flat array. It widens narrower unsigned integers."""

    @intrinsic
    def load(_: Any, array: Any, start: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, _: Any, operands: Any) -> Any:
            pointer = address(context, builder, array, *operands)
            stored = context.get_value_type(Vector(array.dtype, vector.lanes))
            loaded = read(builder, pointer, stored)
            wanted = context.get_value_type(vector)
            return loaded if loaded.type == wanted else builder.zext(loaded, wanted)

        return vector(array, types.intp), emit

    return load


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write lanes to a flat array. It truncates integers that are wider than the array's."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, operands: Any) -> None:
        stored = context.get_value_type(Vector(array.dtype, vector.lanes))
        array_value, start_value, value = operands
        element_pointer = address(context, builder, array, array_value, start_value)
        pointer = builder.bitcast(element_pointer, stored.as_pointer())
        if value.type != stored:
            value = builder.trunc(value, stored)
        builder.store(value, pointer, align=1)

    return types.void(array, types.intp, vector), emit


@intrinsic
def where(_: Any, mask: Any, left: Any, right: Any) -> Any:
    """Choose lane by lane, like `np.where`."""
    vector = left if isinstance(left, Vector) else right

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, operands: Any) -> Any:
        pairs = zip(operands[1:], signature.args[1:], strict=True)
        choices = [_broadcast(context, builder, *pair, vector) for pair in pairs]
        return builder.select(operands[0], *choices)

    return vector(mask, left, right), emit


def unary(given: Vector, result: Vector) -> Callable[[Callable[[Any, Any], Any]], Any]:
    """Make a decorator that turns `emit(builder, value)` into a function for kernels."""

    def define(emit: Callable[[Any, Any], Any]) -> Any:
        @intrinsic
        def operation(_: Any, value: Any) -> Any:
            return result(given), lambda _, builder, __, operands: emit(builder, *operands)

        return operation

    return define


def _binary(on_floats: Any, on_integers: Any, *, is_comparison: bool = False) -> Any:
    """Make an operation on two vectors from the emitters for floats and for integers."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: ir.IRBuilder, signature: Any, operands: Any) -> Any:
            pairs = zip(operands, signature.args, strict=True)
            values = [_broadcast(context, builder, *pair, vector) for pair in pairs]
            instruction = on_floats if vector.is_float else on_integers
            return instruction(builder, *values)

        result = Vector(types.boolean, vector.lanes) if is_comparison else vector
        return result(left, right), emit

    return operation


def _overload_operator(symbol: Any, operation: Any) -> None:
    def apply(a: Any, b: Any) -> Any:
        return operation(a, b)

    def implementation(a: Any, b: Any) -> Any:
        has_vector = isinstance(a, Vector) or isinstance(b, Vector)
        return apply if has_vector else None

    overload(symbol)(implementation)


def _comparison(sign: str) -> Any:
    return _binary(
        lambda builder, a, b: builder.fcmp_ordered(sign, a, b),
        lambda builder, a, b: builder.icmp_unsigned(sign, a, b),
        is_comparison=True,
    )


def larger(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


maximum = _binary(larger, None)
_overload_operator(operator.add, _binary(ir.IRBuilder.fadd, ir.IRBuilder.add))
_overload_operator(operator.sub, _binary(ir.IRBuilder.fsub, ir.IRBuilder.sub))
_overload_operator(operator.mul, _binary(ir.IRBuilder.fmul, ir.IRBuilder.mul))
_overload_operator(operator.truediv, _binary(ir.IRBuilder.fdiv, None))
_overload_operator(operator.xor, _binary(None, ir.IRBuilder.xor))
_overload_operator(operator.rshift, _binary(None, ir.IRBuilder.lshr))
_overload_operator(operator.eq, _comparison("=="))
_overload_operator(operator.le, _comparison("<="))
_overload_operator(operator.ge, _comparison(">="))
