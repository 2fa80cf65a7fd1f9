"""The FFT and the DCT of a line of points: `LANES` transforms at once, in place."""

from typing import Any

from .butterflies import butterfly, filter_butterfly
from .compiler import inlined, inner
from .memory import POINT, load_point, pointer, prefetch_point, store, transpose
from .vectors import LANES, conj, pair
from .workspace import FIRST_RADIX, LATER_RADICES, Axis, Workspace

Pointer = Any
Plan = tuple[int, Pointer, int, Pointer]
"""An axis's length, its later radices and their number, and its twiddles."""
_WIDEST = LATER_RADICES[0]


def _stages(inverse: bool) -> tuple[Any, Any]:
    by_first = butterfly(FIRST_RADIX, inverse=inverse, twiddled=False)
    by_widest, by_4, by_2, by_3, by_5 = (
        butterfly(radix, inverse=inverse, twiddled=True) for radix in LATER_RADICES
    )

    def first(line: Pointer, length: int) -> None:
        for start in range(0, length, FIRST_RADIX):
            by_first(line + start * POINT, POINT, line)

    def later(line: Pointer, length: int, radix: int, span: int, twiddles: Pointer) -> None:
        for start in range(0, length, span * radix):
            for k in range(span):
                at, factors = line + (start + k) * POINT, twiddles + 2 * k * (radix - 1)
                if radix == _WIDEST:
                    by_widest(at, span * POINT, factors)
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
_by_widest, _by_4, _by_2, _by_3, _by_5 = map(filter_butterfly, LATER_RADICES)


@inlined
def plan_of(axis: Any) -> Plan:
    """A call copies each field of a tuple, so the innermost functions take only these."""
    return axis.length, pointer(axis.radices), len(axis.radices), pointer(axis.twiddles)


@inlined
def _forward(line: Pointer, plan: Plan, stages: int) -> int:
    """The first stage and so many later ones. Return the length of the transforms they leave."""
    (length, radices, _, twiddles), span = plan, FIRST_RADIX
    _first_forward(line, length)
    for stage in range(stages):
        _later_forward(line, length, radices[stage], span, twiddles + 2 * (span - FIRST_RADIX))
        span *= radices[stage]
    return span


@inlined
def _inverse(line: Pointer, plan: Plan, stages: int) -> None:
    length, radices, _, twiddles = plan
    for stage in range(stages - 1, -1, -1):
        span = FIRST_RADIX
        for earlier in range(stage):
            span *= radices[earlier]
        _later_inverse(line, length, radices[stage], span, twiddles + 2 * (span - FIRST_RADIX))
    _first_inverse(line, length)


@inlined
def fft(line: Pointer, axis: Axis) -> None:
    """From samples at `axis.fft_slots` to terms in order. Not normalised."""
    _forward(line, plan_of(axis), len(axis.radices))


@inlined
def inverse_fft(line: Pointer, axis: Axis) -> None:
    _inverse(line, plan_of(axis), len(axis.radices))


@inlined
def spread_complex(values: Pointer, index: int) -> Any:
    return pair(values[2 * index], values[2 * index + 1])


@inner
def convolve(line: Pointer, plan: Plan, factors: Pointer, ahead: Pointer, spacing: int) -> None:
    """`fft`, the product with complex `factors`, and `inverse_fft`.

    That leaves the memory idle, so meanwhile it fetches the line `ahead`, whose blocks of `LANES`
    points begin `spacing` apart.
    """
    _, radices, count, table = plan
    stages, radix = max(count - 1, 0), radices[count - 1] if count else 1
    span = _forward(line, plan, stages)
    stride = span * POINT
    for k in range(span):
        at, of_terms = line + k * POINT, factors + 2 * k
        twiddles = table + 2 * (span - FIRST_RADIX + k * (radix - 1))
        wanted = ahead + (k * radix // LANES * spacing + k * radix % LANES * POINT)
        for point in range(_WIDEST):
            prefetch_point(wanted + point * POINT)
        if radix == _WIDEST:
            _by_widest(at, stride, twiddles, of_terms, span)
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
    _inverse(line, plan, stages)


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
def blocks_to_line(
    blocks: Pointer, spacing: int, length: int, line: Pointer, slots: Pointer
) -> None:
    """Transpose blocks of `LANES` points, which begin `spacing` apart, into a line."""
    for block in range(length // LANES):
        for part in range(0, POINT, LANES):
            transpose(blocks + (block * spacing + part), POINT, line + part, slots + block * LANES)


@inner
def line_to_blocks(
    line: Pointer, slots: Pointer, length: int, blocks: Pointer, spacing: int
) -> None:
    for block in range(length // LANES):
        for part in range(0, POINT, LANES):
            transpose(line + part, slots + block * LANES, blocks + (block * spacing + part), POINT)


@inlined
def rows_to_line(space: Workspace, rows: Pointer, line: Pointer, slots: Pointer) -> None:
    """Transpose the `LANES` rows of a wave that begin at `rows` into a line."""
    blocks_to_line(rows, space.strip_size, space.x.length, line, slots)


@inlined
def line_to_rows(space: Workspace, line: Pointer, slots: Pointer, rows: Pointer) -> None:
    line_to_blocks(line, slots, space.x.length, rows, space.strip_size)
