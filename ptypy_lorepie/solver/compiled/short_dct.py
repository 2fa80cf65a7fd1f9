"""The orthonormal DCT down a few real vectors, unrolled when the kernel is compiled.

The algorithm is Lee's (IEEE Trans. Acoust. Speech Signal Process. 32, 1243, 1984).
"""

import math
from collections.abc import Callable
from typing import Any

from numba import types

from ...model.compiled.compiler import primitive
from ...model.compiled.memory import read_lanes, write_lanes
from ...model.compiled.vectors import FLOATS, FUSE, LANES


def short_dct(length: int, inverse: bool) -> Callable[..., None]:
    """A primitive of `(source, target)`, whose rows are `length` floats apart."""

    def generate(_: Any, builder: Any, __: Any, pointers: Any) -> None:
        def normalised(rows: list[Any]) -> list[Any]:
            norms = [math.sqrt((2 if k else 1) / length) for k in range(length)]
            return [_scaled(builder, *each) for each in zip(rows, norms, strict=True)]

        rows = [read_lanes(builder, pointers[0], row * length) for row in range(length)]
        rows = _back(builder, normalised(rows)) if inverse else normalised(_forward(builder, rows))
        for row, lanes in enumerate(rows):
            write_lanes(builder, pointers[1], lanes, row * length)

    return primitive(lambda _, source, target: (types.void(source, target), generate))


def _scaled(builder: Any, lanes: Any, factor: float) -> Any:
    return builder.fmul(lanes, FLOATS([factor] * LANES), flags=FUSE)


def _over_cosines(builder: Any, rows: list[Any]) -> list[Any]:
    angles = (math.pi * (n + 0.5) / (2 * len(rows)) for n in range(len(rows)))
    return [_scaled(builder, row, 0.5 / math.cos(a)) for row, a in zip(rows, angles, strict=True)]


def _each(operation: Callable[..., Any], first: list[Any], second: list[Any]) -> list[Any]:
    return [operation(a, b, flags=FUSE) for a, b in zip(first, second, strict=True)]


def _forward(builder: Any, samples: list[Any]) -> list[Any]:
    if (half := len(samples) // 2) == 0:
        return samples
    ends = samples[:half], samples[: half - 1 : -1]
    even = _forward(builder, _each(builder.fadd, *ends))
    odd = _forward(builder, _over_cosines(builder, _each(builder.fsub, *ends)))
    odd = _each(builder.fadd, odd[:-1], odd[1:]) + odd[-1:]
    return [term for both in zip(even, odd, strict=True) for term in both]


def _back(builder: Any, terms: list[Any]) -> list[Any]:
    if len(terms) == 1:
        return terms
    even, odd = _back(builder, terms[::2]), terms[1::2]
    odd = _over_cosines(builder, _back(builder, odd[:1] + _each(builder.fadd, odd[1:], odd[:-1])))
    return _each(builder.fadd, even, odd) + _each(builder.fsub, even, odd)[::-1]
