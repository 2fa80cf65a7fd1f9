"""The FFT and the DCT of a line of points: `LANES` transforms at once, in place."""

from typing import Any

from .butterflies import butterfly, filter_butterfly
from .compiler import inlined, inner
from .memory import POINT, load_point, pointer, store, transpose
from .vectors import LANES, conj, pair
from .workspace import FIRST_RADIX, Axis, Workspace

Pointer = Any


def _stages(inverse: bool) -> tuple[Any, Any]:
    by_first = butterfly(FIRST_RADIX, inverse=inverse, twiddled=False)
    by_8, by_4, by_2, by_3, by_5 = (
        butterfly(radix, inverse=inverse, twiddled=True) for radix in (8, 4, 2, 3, 5)
    )

    def first(line: Pointer, length: int) -> None:
        for start in range(0, length, FIRST_RADIX):
            by_first(line + start * POINT, POINT, line)

    def later(line: Pointer, length: int, radix: int, span: int, twiddles: Pointer) -> None:
        for start in range(0, length, span * radix):
            for k in range(span):
                at, factors = line + (start + k) * POINT, twiddles + 2 * k * (radix - 1)
                if radix == 8:
                    by_8(at, span * POINT, factors)
                elif radix == 4:
                    by_4(at, span * POINT, factors)
                elif radix == 2:
                    by_2(at, span * POINT, factors)
                elif radix == 3:
                    by_3(at, span * POINT, factors)
                else:
                    by_5(at, span * POINT, factors)

    # Cached kernels share compiled functions by name, so different ones need different names.
    for stage in (first, later):
        stage.__qualname__ += "_inverse" * inverse
    return inner(first), inner(later)


_first_forward, _later_forward = _stages(inverse=False)
_first_inverse, _later_inverse = _stages(inverse=True)
_by_8, _by_4, _by_2, _by_3, _by_5 = map(filter_butterfly, (8, 4, 2, 3, 5))


@inlined
def _forward(line: Pointer, axis: Axis, stages: int) -> int:
    """The first stage and so many later ones. Return the length of the transforms they leave."""
    _first_forward(line, axis.length)
    span = FIRST_RADIX
    for stage in range(stages):
        twiddles = pointer(axis.twiddles) + 2 * (span - FIRST_RADIX)
        _later_forward(line, axis.length, axis.radices[stage], span, twiddles)
        span *= axis.radices[stage]
    return span


@inlined
def _inverse(line: Pointer, axis: Axis, stages: int, span: int) -> None:
    for stage in range(stages - 1, -1, -1):
        span //= axis.radices[stage]
        twiddles = pointer(axis.twiddles) + 2 * (span - FIRST_RADIX)
        _later_inverse(line, axis.length, axis.radices[stage], span, twiddles)
    _first_inverse(line, axis.length)


@inner
def fft(line: Pointer, axis: Axis) -> None:
    """From samples at `axis.fft_slots` to terms in order. Not normalised."""
    _forward(line, axis, len(axis.radices))


@inner
def inverse_fft(line: Pointer, axis: Axis) -> None:
    _inverse(line, axis, len(axis.radices), axis.length)


@inlined
def spread_complex(values: Pointer, index: int) -> Any:
    return pair(values[2 * index], values[2 * index + 1])


@inner
def convolve(line: Pointer, axis: Axis, factors: Pointer) -> None:
    """`fft`, the product with complex `factors`, and `inverse_fft`."""
    stages = max(len(axis.radices) - 1, 0)
    span = _forward(line, axis, stages)
    radix, stride = axis.length // span, span * POINT
    for k in range(span):
        at, of_terms = line + k * POINT, factors + 2 * k
        twiddles = pointer(axis.twiddles) + 2 * (span - FIRST_RADIX + k * (radix - 1))
        if radix == 8:
            _by_8(at, stride, twiddles, of_terms, span)
        elif radix == 4:
            _by_4(at, stride, twiddles, of_terms, span)
        elif radix == 2:
            _by_2(at, stride, twiddles, of_terms, span)
        elif radix == 3:
            _by_3(at, stride, twiddles, of_terms, span)
        elif radix == 5:
            _by_5(at, stride, twiddles, of_terms, span)
        else:
            store(at, load_point(at) * spread_complex(factors, k))
    _inverse(line, axis, stages, span)


@inlined
def _scale_unpaired_terms(line: Pointer, length: int) -> None:
    for at in (line, line + length // 2 * POINT):
        store(at, load_point(at) * length**-0.5)


@inner
def dct(line: Pointer, axis: Axis) -> None:
    """The orthonormal DCT-II of samples at `axis.dct_slots`. Real and imaginary parts never mix."""
    fft(line, axis)
    _scale_unpaired_terms(line, axis.length)
    for k in range(1, axis.length // 2):
        low, high = line + k * POINT, line + (axis.length - k) * POINT
        twiddle = spread_complex(pointer(axis.dct_twiddles), k)
        a, b = load_point(low) * twiddle, load_point(high) * conj(twiddle)
        store(low, a + b)
        store(high, pair(b.imag - a.imag, a.real - b.real))


@inner
def inverse_dct(line: Pointer, axis: Axis) -> None:
    _scale_unpaired_terms(line, axis.length)
    for k in range(1, axis.length // 2):
        low, high = line + k * POINT, line + (axis.length - k) * POINT
        twiddle = spread_complex(pointer(axis.dct_twiddles), k)
        a, b = load_point(low), load_point(high)
        store(low, pair(a.real + b.imag, a.imag - b.real) * conj(twiddle))
        store(high, pair(a.real - b.imag, a.imag + b.real) * twiddle)
    inverse_fft(line, axis)


@inner
def rows_to_line(space: Workspace, rows: Pointer, line: Pointer, slots: Pointer) -> None:
    """Transpose the `LANES` rows of a wave that begin at `rows` into a line."""
    for strip in range(space.x.length // LANES):
        block = rows + strip * space.strip_size
        for part in range(0, POINT, LANES):
            transpose(block + part, POINT, line + part, slots + strip * LANES)


@inner
def line_to_rows(space: Workspace, line: Pointer, slots: Pointer, rows: Pointer) -> None:
    for strip in range(space.x.length // LANES):
        block = rows + strip * space.strip_size
        for part in range(0, POINT, LANES):
            transpose(line + part, slots + strip * LANES, block + part, POINT)
