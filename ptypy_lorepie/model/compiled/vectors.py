"""SIMD vectors of `LANES` single-precision numbers as Numba types, and their arithmetic.

LLVM vectorises neither transposes nor butterflies by itself. These types map straight onto its
portable vector instructions, so the same kernels compile for AVX-512, AVX2 and NEON.

A real vector has `+ - * /`, `abs` and comparisons. A complex one has `+ - *`, `.real` and `.imag`.
A scalar operand is spread over all lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from .compiler import CPU_FEATURES, primitive

LANES = 16 if "+avx512f" in CPU_FEATURES else 8

I32 = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(I32, LANES)
FUSE = ("contract",)


class RealLanes(types.Type):
    pass


class ComplexLanes(types.Type):
    pass


class BoolLanes(types.Type):
    pass


REAL, COMPLEX, BOOL = (
    RealLanes("real_lanes"),
    ComplexLanes("complex_lanes"),
    BoolLanes("bool_lanes"),
)

register_model(RealLanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))
register_model(BoolLanes)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)
register_model(ComplexLanes)(
    lambda manager, kind: models.StructModel(manager, kind, [("real", REAL), ("imag", REAL)])
)
make_attribute_wrapper(ComplexLanes, "real", "real")
make_attribute_wrapper(ComplexLanes, "imag", "imag")


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(I32, LANES)(list(lanes)))


def spread_scalar(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(FLOATS(ir.Undefined), scalar, I32(0))
    return shuffle(builder, first, first, [0] * LANES)


def pack(builder: Any, real: Any, imag: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [real, imag])


def unpack(builder: Any, value: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, value, 2)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    def widened(value: Any, kind: Any) -> Any:
        if not isinstance(kind, types.Number):
            return value
        return spread_scalar(builder, context.cast(builder, value, kind, types.float32))

    return [widened(value, kind) for value, kind in zip(values, signature.args, strict=True)]


def _lanewise(result: Any, emit: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The signature and code of an intrinsic whose scalar arguments are spread over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    return result(*arguments), generate


def _define(operators: Any, operands: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        matches = any(isinstance(left, a) and isinstance(right, b) for a, b in operands)
        return result if matches else None

    for function in operators:
        type_callable(function)(lambda _: typer)
        for kinds in operands:
            lower_builtin(function, *kinds)(_lanewise(result, emit)[1])


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FUSE)


def _by_part(emit: Callable[..., Any]) -> Callable[..., Any]:
    def emit_both(builder: Any, a: Any, b: Any) -> Any:
        others = [b, b] if b.type == FLOATS else unpack(builder, b)
        return pack(builder, *map(emit, [builder] * 2, unpack(builder, a), others))

    return emit_both


_add, _subtract, _multiply, _divide = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))


def _product(builder: Any, a: Any, b: Any) -> Any:
    (ar, ai), (br, bi) = unpack(builder, a), unpack(builder, b)
    real = _subtract(builder, _multiply(builder, ar, br), _multiply(builder, ai, bi))
    imag = _add(builder, _multiply(builder, ar, bi), _multiply(builder, ai, br))
    return pack(builder, real, imag)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


_REALS = [(RealLanes, RealLanes), (RealLanes, types.Number), (types.Number, RealLanes)]
_COMPLEXES = [(ComplexLanes, ComplexLanes)]
_SCALINGS = [(ComplexLanes, RealLanes), (ComplexLanes, types.Number)]
_define((operator.add, operator.iadd), _REALS, REAL, _add)
_define((operator.sub, operator.isub), _REALS, REAL, _subtract)
_define((operator.mul, operator.imul), _REALS, REAL, _multiply)
_define((operator.truediv,), _REALS, REAL, _divide)
_define((operator.add, operator.iadd), _COMPLEXES, COMPLEX, _by_part(_add))
_define((operator.sub, operator.isub), _COMPLEXES, COMPLEX, _by_part(_subtract))
_define((operator.mul, operator.imul), _COMPLEXES, COMPLEX, _product)
_define((operator.mul, operator.imul), _SCALINGS, COMPLEX, _by_part(_multiply))
_define((operator.lt,), _REALS, BOOL, _comparison("<"))
_define((operator.gt,), _REALS, BOOL, _comparison(">"))
_define((operator.ge,), _REALS, BOOL, _comparison(">="))
_define((operator.eq,), _REALS, BOOL, _comparison("=="))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values)


type_callable(abs)(lambda _: lambda value: REAL if value == REAL else None)
lower_builtin(abs, RealLanes)(_lanewise(REAL, lambda b, x: _call(b, "fabs", FLOATS, x))[1])
type_callable(operator.neg)(lambda _: lambda value: REAL if value == REAL else None)
lower_builtin(operator.neg, RealLanes)(_lanewise(REAL, lambda b, x: b.fneg(x))[1])


@primitive
def spread(_: Any, scalar: Any) -> Any:
    return _lanewise(REAL, lambda _, lanes: lanes, scalar)


@primitive
def pair(_: Any, real: Any, imag: Any) -> Any:
    """A complex vector from two real vectors or scalars."""
    return _lanewise(COMPLEX, pack, real, imag)


@primitive
def conj(_: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        real, imag = unpack(builder, lanes)
        return pack(builder, real, builder.fneg(imag))

    return _lanewise(COMPLEX, emit, value)


@primitive
def power(_: Any, value: Any) -> Any:
    """The squared modulus."""

    def emit(builder: Any, lanes: Any) -> Any:
        return _add(builder, *(_multiply(builder, part, part) for part in unpack(builder, lanes)))

    return _lanewise(REAL, emit, value)


@primitive
def sqrt(_: Any, value: Any) -> Any:
    return _lanewise(REAL, lambda builder, x: _call(builder, "sqrt", FLOATS, x), value)


@primitive
def rint(_: Any, value: Any) -> Any:
    return _lanewise(REAL, lambda builder, x: _call(builder, "rint", FLOATS, x), value)


@primitive
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    return _lanewise(REAL, ir.IRBuilder.select, condition, chosen, otherwise)


@primitive
def maximum(_: Any, first: Any, second: Any) -> Any:
    return _lanewise(REAL, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), first, second)


@primitive
def minimum(_: Any, first: Any, second: Any) -> Any:
    return _lanewise(REAL, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), first, second)


@primitive
def flip_sign(_: Any, value: Any, by: Any) -> Any:
    """`value`, negated in the lanes where `by` is negative."""

    def emit(builder: Any, lanes: Any, signed: Any) -> Any:
        sign = builder.and_(builder.bitcast(signed, _INTEGERS), _INTEGERS([-(2**31)] * LANES))
        return builder.bitcast(builder.xor(builder.bitcast(lanes, _INTEGERS), sign), FLOATS)

    return _lanewise(REAL, emit, value, by)


@primitive
def last_bit_as_sign(_: Any, value: Any) -> Any:
    """Minus zero where the mantissa is odd, and zero elsewhere."""

    def emit(builder: Any, lanes: Any) -> Any:
        moved = builder.shl(builder.bitcast(lanes, _INTEGERS), _INTEGERS([31] * LANES))
        return builder.bitcast(moved, FLOATS)

    return _lanewise(REAL, emit, value)


@primitive
def lane_sum(_: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), lanes)

    return _lanewise(types.float32, emit, value)


@primitive
def lane_max(_: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", ir.FloatType(), lanes)

    return _lanewise(types.float32, emit, value)


@primitive
def lane_bits(_: Any, condition: Any) -> Any:
    """An integer whose bit i is lane i."""

    def emit(builder: Any, lanes: Any) -> Any:
        return builder.zext(builder.bitcast(lanes, ir.IntType(LANES)), ir.IntType(64))

    return _lanewise(types.int64, emit, condition)


@primitive
def count_bits(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, values: builder.ctpop(values[0])


@primitive
def lowest_bit(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, values: builder.cttz(values[0], cgutils.true_bit)
