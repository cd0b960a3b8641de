"""Explicit SIMD vectors for numba kernels.

Everything is generic LLVM vector IR, which compiles on any processor. `lookup` and `fraction` use x86
instructions where the compilation target has them.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = set((get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(","))
_AVX512 = {"+avx512f", "+avx512dq"} <= _FEATURES
_AVX2 = "+avx2" in _FEATURES
_VECTOR_BYTES = 64 if _AVX512 else 32
_INT32 = ir.IntType(32)

HAS_FAST_PERMUTES = _AVX512
GATHER = 0
"""The ``windows`` of a `lookup` whose indices may lie anywhere."""


def lane_count(dtype: Any) -> int:
    """Return how many numbers of this type fill a vector."""
    return _VECTOR_BYTES // np.dtype(dtype).itemsize


def windows_for(span: float, dtype: Any) -> int:
    """Return the cheapest ``windows`` of a `lookup` whose indices stay below ``span``."""
    return next((windows for windows in (2, 4) if span <= windows * lane_count(dtype)), GATHER)


class Vector(types.Type):
    """The numba type of a vector of floats, or of integers as wide. By default it fills one register."""

    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or 8 * _VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), _INT32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT32, vector.lanes), None))


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Type an operation on vectors, with any scalar operand rounded to their type and broadcast."""
    vector = next(operand for operand in operands if isinstance(operand, Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, vector, *(_broadcast(context, builder, value, given, vector) for value, given in pairs))

    return vector(*operands), generate


def _define_operator(function: Any, on_floats: str, on_integers: str) -> None:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        return getattr(builder, on_floats if isinstance(vector.dtype, types.Float) else on_integers)(a, b)

    operation = intrinsic(lambda typing, a, b: _lanewise(emit, a, b))
    overload(function)(
        lambda a, b: (lambda a, b: operation(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None
    )


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, *values: Any) -> Any:
        return _call(builder, f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}", values[0].type, list(values))

    return emit


def _selection(comparison: str) -> Callable[..., Any]:
    return lambda builder, vector, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


multiply_add: Any = intrinsic(lambda typing, a, b, c: _lanewise(_llvm_function("fmuladd"), a, b, c))
absolute: Any = intrinsic(lambda typing, a: _lanewise(_llvm_function("fabs"), a))
maximum: Any = intrinsic(lambda typing, a, b: _lanewise(_selection(">"), a, b))
minimum: Any = intrinsic(lambda typing, a, b: _lanewise(_selection("<"), a, b))


def _emit_at_most(builder: Any, vector: Vector, a: Any, limit: Any) -> Any:
    if vector.dtype.bitwidth != 32:
        return _selection("<")(builder, vector, a, limit)
    a_bits, limit_bits = (builder.bitcast(value, ir.VectorType(_INT32, vector.lanes)) for value in (a, limit))
    return builder.bitcast(builder.select(builder.icmp_signed("<", a_bits, limit_bits), a_bits, limit_bits), a.type)


at_most: Any = intrinsic(lambda typing, a, limit: _lanewise(_emit_at_most, a, limit))
"""The `minimum` with a limit that is not negative. It compares integers, which leaves the multipliers free."""


@intrinsic
def no_unrolling(typing: Any) -> Any:
    """Keep the compiler from unrolling the loop around this call, or mixing its steps. Both spill registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))
        return context.get_dummy_value()

    return types.none(), generate


def _emit_by_sign(builder: Any, vector: Vector, sign: Any, if_negative: Any, otherwise: Any) -> Any:
    # A blend reads the sign bit itself, so this spares a comparison. Minus zero counts as negative.
    bits = builder.bitcast(sign, ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes))
    return builder.select(builder.icmp_signed("<", bits, ir.Constant(bits.type, None)), if_negative, otherwise)


by_sign: Any = intrinsic(lambda typing, sign, negative, other: _lanewise(_emit_by_sign, sign, negative, other))


@intrinsic
def filled(typing: Any, array: Any, value: Any) -> Any:
    """Return a vector of the array's type with ``value`` in each lane."""
    vector = Vector(array.dtype)
    return vector(array, value), lambda context, builder, _, args: _broadcast(context, builder, args[1], value, vector)


@intrinsic
def lane_numbers(typing: Any, array: Any) -> Any:
    """Return 0, 1, 2, ... as a vector of the array's type."""
    vector = Vector(array.dtype)
    numbers = [float(lane) for lane in range(vector.lanes)]
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), numbers)


@intrinsic
def registers(typing: Any, array: Any, count: Any) -> Any:
    """Return room for ``count`` vectors on the stack, which the compiler keeps in registers."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(vector), size=count.literal_value)

    return types.CPointer(vector)(array, count), generate


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return the address of ``array.flat[index]`` for a call that starts with ``(array, index)``."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _load(builder: Any, address: Any, vector_type: Any) -> Any:
    return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=1)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the vector that starts at a flat index of a C-contiguous array. Bounds are not checked."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(builder, _address(context, builder, signature, args), context.get_value_type(vector))

    return vector(array, index), generate


@intrinsic
def load_lanes(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """As `load`, for so many lanes on any processor."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(builder, _address(context, builder, signature, args), context.get_value_type(vector))

    return vector(array, index, count), generate


def _lanes(builder: Any, value: Any, numbers: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT32, len(numbers)), numbers))


@intrinsic
def complex_sum(typing: Any, value: Any) -> Any:
    """Return the sums of the even and of the odd lanes."""
    pair = types.UniTuple(value.dtype, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (half := total.type.count // 2) > 1:
            total = builder.fadd(*(_lanes(builder, total, list(range(n, n + half))) for n in (0, half)))
        return context.make_tuple(builder, pair, [builder.extract_element(total, _INT32(n)) for n in (0, 1)])

    return pair(value), generate


@intrinsic
def complex_filled(typing: Any, real: Any, imaginary: Any) -> Any:
    """Return eight lanes that hold one complex number four times."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = ir.Constant(ir.VectorType(args[0].type, 2), ir.Undefined)
        for lane, value in enumerate(args):
            pair = builder.insert_element(pair, value, _INT32(lane))
        return _lanes(builder, pair, [0, 1] * 4)

    return Vector(real, 8)(real, real), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector at a flat index of a C-contiguous array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), args[2].type.as_pointer())
        builder.store(args[2], address, align=1)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@intrinsic
def whole(typing: Any, position: Any) -> Any:
    """Return the integer parts of non-negative positions."""
    indices = Vector(types.Integer.from_bitwidth(position.dtype.bitwidth))
    return indices(position), lambda context, builder, _, args: builder.fptosi(args[0], context.get_value_type(indices))


@intrinsic
def fraction(typing: Any, position: Any) -> Any:
    """Return what `whole` leaves of non-negative positions."""

    def emit(builder: Any, vector: Vector, value: Any) -> Any:
        if _AVX512:
            name = f"llvm.x86.avx512.mask.reduce.p{'s' if vector.dtype.bitwidth == 32 else 'd'}.512"
            toward_zero = _INT32(11)
            all_lanes = ir.IntType(vector.lanes)(-1)
            current_rounding = _INT32(4)
            return _call(builder, name, value.type, [value, toward_zero, value, all_lanes, current_rounding])
        integers = builder.fptosi(value, ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes))
        return builder.fsub(value, builder.sitofp(integers, value.type))

    return _lanewise(emit, position)


@intrinsic
def one_plus_fraction(typing: Any, array: Any, number: Any, bits: Any) -> Any:
    """Return one plus the fraction of a fixed-point number, as a float of the array's type.

    The fraction's bits become the mantissa, which spares the vector units a conversion.
    """
    if not isinstance(bits, types.IntegerLiteral):
        return None
    width = array.dtype.bitwidth
    real = np.dtype(str(array.dtype))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        long = args[1].type
        leading = builder.shl(args[1], long(64 - bits.literal_value))
        mantissa = builder.lshr(leading, long(64 - np.finfo(real).nmant))
        pattern = builder.or_(mantissa, long(int(np.ones((), real).view(f"i{real.itemsize}"))))
        return builder.bitcast(builder.trunc(pattern, ir.IntType(width)), context.get_value_type(array.dtype))

    return array.dtype(array, number, bits), generate


def _permute(builder: Any, tables: list[Any], indices: Any) -> Any:
    """Pick lanes out of consecutive vectors with x86 permutes."""
    result, lanes = tables[0].type, tables[0].type.count
    if _AVX512 and len(tables) == 2:
        name = f"llvm.x86.avx512.vpermi2var.p{'s' if lanes == 16 else 'd'}.512"
        return _call(builder, name, result, [tables[0], indices, tables[1]])
    if len(tables) == 1:
        return _call(builder, "llvm.x86.avx2.permps", result, [tables[0], indices])
    half = len(tables) // 2
    bit = ir.Constant(indices.type, [half * lanes] * lanes)
    is_upper = builder.icmp_unsigned("!=", builder.and_(indices, bit), ir.Constant(indices.type, None))
    return builder.select(
        is_upper, _permute(builder, tables[half:], indices), _permute(builder, tables[:half], indices)
    )


@intrinsic
def lookup(typing: Any, array: Any, start: Any, indices: Any, windows: Any) -> Any:
    """Return ``array.flat[start + indices]``.

    Unless ``windows`` is `GATHER`, the indices lie within that many vectors from ``start``, and all of those
    vectors are readable. Loading them and permuting is several times faster than gathering.
    """
    if not isinstance(windows, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype)
    count = windows.literal_value

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        result_type = context.get_value_type(vector)
        if count != GATHER and (_AVX512 or (_AVX2 and vector.lanes == 8)):
            starts = [builder.gep(address, [_INT32(window * vector.lanes)]) for window in range(count)]
            return _permute(builder, [_load(builder, start, result_type) for start in starts], args[2])
        result = ir.Constant(result_type, ir.Undefined)
        for lane in map(_INT32, range(vector.lanes)):
            value = builder.load(builder.gep(address, [builder.extract_element(args[2], lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return vector(array, start, indices, windows), generate
