"""Pointers, and moving vectors through them. `pointer + n` is n elements further on.

A *point* is one complex vector as the transforms keep it: its real lanes, then its imaginary ones.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from .compiler import inlined, primitive
from .vectors import COMPLEX, FLOATS, I32, LANES, REAL, pack, shuffle, unpack

POINT = 2 * LANES
CACHE_LINE_FLOATS = 16


def _offset_type(base: Any, offset: Any) -> Any:
    return base if isinstance(base, types.CPointer) and isinstance(offset, types.Integer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


type_callable(operator.add)(lambda _: _offset_type)


@primitive
def pointer(_: Any, array: Any) -> Any:
    """The start of an array. A complex one is seen as its floats."""
    result = types.CPointer(getattr(array.dtype, "underlying_float", array.dtype))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(result))

    return result(array), generate


@primitive
def pointer_at(_: Any, address: Any, dtype: Any) -> Any:
    result = types.CPointer(dtype.instance_type)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return result(address, dtype), generate


def read_lanes(builder: Any, at: Any, offset: int = 0, kind: Any = FLOATS) -> Any:
    start = builder.bitcast(builder.gep(at, [I32(offset)]), kind.as_pointer())
    return builder.load(start, align=1)


def write_lanes(builder: Any, at: Any, lanes: Any, offset: int = 0) -> None:
    start = builder.bitcast(builder.gep(at, [I32(offset)]), FLOATS.as_pointer())
    builder.store(lanes, start, align=1)


def _read_point(builder: Any, at: Any) -> Any:
    return pack(builder, read_lanes(builder, at), read_lanes(builder, at, LANES))


def _write_point(builder: Any, at: Any, value: Any) -> None:
    for part, lanes in enumerate(unpack(builder, value)):
        write_lanes(builder, at, lanes, part * LANES)


@primitive
def load(_: Any, at: Any) -> Any:
    """A real vector, from floats or unsigned integers."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(at.dtype), LANES)
        lanes = read_lanes(builder, values[0], kind=kind)
        return lanes if kind == FLOATS else builder.uitofp(lanes, FLOATS)

    return REAL(at), generate


@primitive
def load_point(_: Any, at: Any) -> Any:
    return COMPLEX(at), lambda _, builder, __, values: _read_point(builder, values[0])


@primitive
def store(_: Any, at: Any, value: Any) -> Any:
    """Write a real vector, or a complex one as a point."""
    write = write_lanes if value == REAL else _write_point
    return types.void(at, value), lambda _, builder, __, values: write(builder, *values)


@primitive
def load_complex(_: Any, at: Any) -> Any:
    """A complex vector from NumPy's layout, where real and imaginary parts alternate."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        halves = read_lanes(builder, values[0]), read_lanes(builder, values[0], LANES)
        return pack(builder, *(shuffle(builder, *halves, range(part, POINT, 2)) for part in (0, 1)))

    return COMPLEX(at), generate


def _complex_writer(at: Any, value: Any, add: bool) -> tuple[Any, Any]:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        parts = unpack(builder, values[1])
        for start in (0, LANES):
            lanes = [index // 2 + index % 2 * LANES for index in range(start, start + LANES)]
            half = shuffle(builder, parts[0], parts[1], lanes)
            if add:
                half = builder.fadd(half, read_lanes(builder, values[0], start))
            write_lanes(builder, values[0], half, start)

    return types.void(at, value), generate


@primitive
def store_complex(_: Any, at: Any, value: Any) -> Any:
    return _complex_writer(at, value, add=False)


@primitive
def add_complex(_: Any, at: Any, value: Any) -> Any:
    return _complex_writer(at, value, add=True)


@primitive
def prefetch(_: Any, at: Any) -> Any:
    """Ask for the cache line at `at`. Any address is harmless."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(values[0], kind.args[0]), I32(0), I32(3), I32(1)])

    return types.void(at), generate


@inlined
def prefetch_point(at: Any) -> None:
    for offset in range(0, POINT, CACHE_LINE_FLOATS):
        prefetch(at + offset)


def _row(builder: Any, start: Any, spacing: Any, row: int) -> Any:
    if isinstance(spacing.type, ir.IntType):
        return builder.gep(start, [builder.mul(spacing, spacing.type(row))])
    return builder.gep(start, [builder.load(builder.gep(spacing, [I32(row)]))])


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Each round is one instruction for each vector: two within quads, the others between quads."""
    quads = range(0, LANES, 4)
    rounds = [
        [[q + half + i for q in quads for i in pattern] for half in (0, 2)]
        for pattern in ((0, LANES, 1, LANES + 1), (0, 1, LANES, LANES + 1))
    ]
    alternate_quads = [[q + i for q in range(half, POINT, 8) for i in range(4)] for half in (0, 4)]
    rounds += [alternate_quads] * (LANES // 8)
    for depth, (low, high) in enumerate(rounds):
        for first in (row for row in range(LANES) if not row >> depth & 1):
            both = rows[first], rows[first + 2**depth]
            rows[first], rows[first + 2**depth] = (shuffle(builder, *both, s) for s in (low, high))
    # The rounds within quads leave each quad's second and third rows exchanged.
    return [rows[q + i] for q in quads for i in (0, 2, 1, 3)]


@primitive
def transpose(_: Any, source: Any, source_rows: Any, target: Any, target_rows: Any) -> Any:
    """Transpose `LANES` real vectors. Rows are found by a stride, or in a table of offsets."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        rows = [
            read_lanes(builder, _row(builder, values[0], values[1], row)) for row in range(LANES)
        ]
        for row, lanes in enumerate(_transposed(builder, rows)):
            write_lanes(builder, _row(builder, values[2], values[3], row), lanes)

    return types.void(source, source_rows, target, target_rows), generate
