"""FFT butterflies on points, unrolled for any small radix when the kernel is compiled."""

import cmath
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


def butterfly(radix: int, *, inverse: bool, twiddled: bool) -> Any:
    """An intrinsic `(at, stride, twiddles)` that transforms `radix` points in place.

    The forward one decimates in time and the inverse one in frequency, so that neither reorders.
    """
    # Exchanging real and imaginary parts, on the way in and out, inverts a DFT.
    real_at, imag_at = (LANES, 0) if inverse else (0, LANES)

    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        start, stride, twiddles = values

        def twiddle(index: int, point: _Wire) -> _Wire:
            if index == 0 or not twiddled:
                return point
            places = (builder.gep(twiddles, [I32(2 * index - back)]) for back in (2, 1))
            return point.times(*(spread_scalar(builder, builder.load(at)) for at in places))

        places = [builder.gep(start, [builder.mul(stride, stride.type(n))]) for n in range(radix)]
        points = [
            _Wire(builder, read_lanes(builder, at, real_at), read_lanes(builder, at, imag_at))
            for at in places
        ]
        if inverse:
            points = [twiddle(*numbered) for numbered in enumerate(_dft(points))]
        else:
            points = _dft([twiddle(*numbered) for numbered in enumerate(points)])
        for at, point in zip(places, points, strict=True):
            write_lanes(builder, at, point.real, real_at)
            write_lanes(builder, at, point.imag, imag_at)

    @primitive
    def transform(_: Any, at: Any, stride: Any, twiddles: Any) -> Any:
        return types.void(at, types.intp, twiddles), generate

    return transform
