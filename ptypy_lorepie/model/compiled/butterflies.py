"""FFT butterflies on points, unrolled for any small radix when the kernel is compiled."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numba import types

from .compiler import primitive
from .memory import read_lanes, write_lanes
from .vectors import FLOATS, FUSE, I32, LANES, spread_scalar


@dataclass(frozen=True)
class _Wire:
    """A complex vector whose arithmetic emits instructions."""

    builder: Any
    real: Any
    imag: Any

    def __add__(self, other: "_Wire") -> "_Wire":
        add = self.builder.fadd
        real, imag = add(self.real, other.real, flags=FUSE), add(self.imag, other.imag, flags=FUSE)
        return _Wire(self.builder, real, imag)

    def __sub__(self, other: "_Wire") -> "_Wire":
        return self + other.quarter_turn().quarter_turn()

    def quarter_turn(self) -> "_Wire":
        return _Wire(self.builder, self.builder.fneg(self.imag), self.real)

    def scaled(self, factor: Any) -> "_Wire":
        lanes = FLOATS([factor] * LANES) if isinstance(factor, float) else factor
        parts = (self.builder.fmul(part, lanes, flags=FUSE) for part in (self.real, self.imag))
        return _Wire(self.builder, *parts)

    def times(self, real: Any, imag: Any) -> "_Wire":
        return self.scaled(real) + self.scaled(imag).quarter_turn()

    def turned(self, numerator: int, denominator: int) -> "_Wire":
        """Times exp(-2πi numerator / denominator). Multiples of an eighth cost less."""
        if numerator == 0:
            return self
        if 4 * numerator >= denominator and denominator % 4 == 0:
            back = self.quarter_turn().quarter_turn().quarter_turn()
            return back.turned(numerator - denominator // 4, denominator)
        if 8 * numerator == denominator:
            return (self - self.quarter_turn()).scaled(0.5**0.5)
        factor = cmath.exp(-2j * cmath.pi * numerator / denominator)
        return self.times(factor.real, factor.imag)


def _dft(points: list[_Wire]) -> list[_Wire]:
    size = len(points)
    if size == 1:
        return points
    if size % 2 == 0:
        even = _dft(points[::2])
        odd = [point.turned(k, size) for k, point in enumerate(_dft(points[1::2]))]
        both = list(zip(even, odd, strict=True))
        return [a + b for a, b in both] + [a - b for a, b in both]
    halves = range(1, size // 2 + 1)
    sums = {n: points[n] + points[-n] for n in halves}
    gaps = {n: (points[n] - points[-n]).quarter_turn() for n in halves}
    terms = [sum(sums.values(), points[0])] * size
    for k in halves:
        factors = {n: cmath.exp(-2j * cmath.pi * k * n / size) for n in halves}
        cosines = sum((sums[n].scaled(factors[n].real) for n in halves), points[0])
        first, *others = (gaps[n].scaled(factors[n].imag) for n in halves)
        sines = sum(others, first)
        terms[k], terms[-k] = cosines + sines, cosines - sines
    return terms


def _times_entry(point: _Wire, table: Any, index: Any) -> _Wire:
    """Times one of a table of complex scalars."""
    builder = point.builder
    entry = builder.gep(table, [builder.add(index, index)])
    parts = (builder.load(builder.gep(entry, [I32(part)])) for part in range(2))
    return point.times(*(spread_scalar(builder, part) for part in parts))


def _twiddled(points: list[_Wire], twiddles: Any) -> list[_Wire]:
    return points[:1] + [_times_entry(p, twiddles, I32(n)) for n, p in enumerate(points[1:])]


def _swapped(points: list[_Wire]) -> list[_Wire]:
    """Exchanging real and imaginary parts, on the way in and out, inverts a DFT."""
    return [_Wire(point.builder, point.imag, point.real) for point in points]


def _in_place(radix: int, work: Callable[..., list[_Wire]]) -> Callable[..., None]:
    """The code that replaces points `stride` floats apart by `work(points, *other arguments)`."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        start, stride, *others = values
        places = [builder.gep(start, [builder.mul(stride, stride.type(n))]) for n in range(radix)]
        points = [
            _Wire(builder, read_lanes(builder, at), read_lanes(builder, at, LANES)) for at in places
        ]
        for at, point in zip(places, work(points, *others), strict=True):
            write_lanes(builder, at, point.real)
            write_lanes(builder, at, point.imag, LANES)

    return generate


def butterfly(radix: int, *, inverse: bool, twiddled: bool) -> Any:
    """An intrinsic `(at, stride, twiddles)` that transforms `radix` points in place.

    The forward one decimates in time and the inverse one in frequency, so that neither reorders.
    """

    def work(points: list[_Wire], twiddles: Any) -> list[_Wire]:
        if not inverse:
            return _dft(_twiddled(points, twiddles) if twiddled else points)
        terms = _dft(_swapped(points))
        return _swapped(_twiddled(terms, twiddles) if twiddled else terms)

    @primitive
    def transform(_: Any, at: Any, stride: Any, twiddles: Any) -> Any:
        return types.void(at, types.intp, twiddles), _in_place(radix, work)

    return transform


def filter_butterfly(radix: int) -> Any:
    """An intrinsic `(at, stride, twiddles, factors, span)` for the middle of a convolution.

    It is the last forward butterfly, the terms' product with every `span`-th of the `factors`,
    and the first inverse butterfly, without a trip to memory.
    """

    def work(points: list[_Wire], twiddles: Any, factors: Any, span: Any) -> list[_Wire]:
        terms, builder = _dft(_twiddled(points, twiddles)), points[0].builder
        terms = [
            _times_entry(t, factors, builder.mul(span, span.type(n))) for n, t in enumerate(terms)
        ]
        return _swapped(_twiddled(_dft(_swapped(terms)), twiddles))

    @primitive
    def transform(_: Any, at: Any, stride: Any, twiddles: Any, factors: Any, span: Any) -> Any:
        return types.void(at, types.intp, twiddles, factors, types.intp), _in_place(radix, work)

    return transform
