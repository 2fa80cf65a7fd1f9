"""The tables and buffers that one thread's kernels work in."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forward import blur_taps
from ..scan import FarField, NearField, Scan, fresnel_factors
from .memory import POINT
from .vectors import LANES

FIRST_RADIX = 16
HALO = 16
"""The pixels that a line repeats at each end, so that a blur can wrap around."""
_LATER_RADICES = (8, 4, 2, 3, 5)
_CACHE_LINE_FLOATS = 16


class Axis(NamedTuple):
    length: int
    radices: NDArray
    """Of the FFT's stages after the first."""
    twiddles: NDArray
    fft_slots: NDArray
    """Where in a line each sample goes, so that the FFT leaves its terms in order."""
    dct_slots: NDArray
    dct_twiddles: NDArray
    carrier: NDArray
    """The one in use, which descan and slices change."""
    far_carrier: NDArray
    to_next_slice: NDArray
    to_near_field: NDArray
    """Both are Fresnel's factors, with the transforms' norm. This one is empty in the far field."""
    spare_line: NDArray


class Workspace(NamedTuple):
    """A wave is kept as strips of `LANES` columns. Each strip is a line of points, one a row."""

    y: Axis
    x: Axis
    modes: int
    strip_size: int
    wave_size: int
    waves: NDArray
    lines: NDArray
    """For each mode, a band of `LANES` rows, transposed into a line with one point a column.

    With a blur or jitter, all bands are kept."""
    intensities: NDArray
    """Of a band, by column. With a blur or jitter, three whole frames, transposed."""
    taps: NDArray
    """Of the blur, from its middle outward."""
    incident: NDArray
    """The waves that fall on each slice after the first, in NumPy's layout."""
    measured: NDArray
    """The same rows of a frame, transposed likewise, and one block to transpose from."""
    candidates: NDArray
    thresholds: NDArray
    """The denoiser's last two. They speed up its next search, and never change the outcome."""
    no_exits: NDArray


def make_workspace(scan: Scan, jitter: bool = False) -> Workspace:
    modes, rows, columns = scan.probe.shape
    # One spare point keeps the strips from competing for the same cache sets.
    strip_size = (rows + 1) * POINT
    wave_size = strip_size * columns // LANES
    taps, whole = blur_taps(scan.blur_px), jitter or scan.blur_px > 0
    far = scan.optics if isinstance(scan.optics, FarField) else None
    return Workspace(
        _axis(far.rows if far else np.ones(rows), scan),
        _axis(far.columns if far else np.ones(columns), scan),
        modes,
        strip_size,
        wave_size,
        aligned_floats(modes * wave_size),
        aligned_floats(modes * columns * POINT * (rows // LANES if whole else 1)),
        aligned_floats(columns * (3 * (rows + HALO) if whole else LANES)),
        taps[len(taps) // 2 :].astype(np.float32),
        aligned_floats(2 * scan.probe.size * (scan.slices - 1)),
        aligned_floats((columns + LANES) * LANES),
        aligned_floats(2 * (wave_size + LANES)),
        np.ones(2, np.float32),
        np.zeros(modes, np.int64),
    )


def aligned_floats(count: int) -> NDArray[np.float32]:
    spare = np.zeros(count + _CACHE_LINE_FLOATS, np.float32)
    start = -spare.ctypes.data // spare.itemsize % _CACHE_LINE_FLOATS
    return spare[start : start + count]


def _axis(carrier: NDArray, scan: Scan) -> Axis:
    length = len(carrier)
    radices, twiddles = [], [np.empty(0)]
    span, slots = FIRST_RADIX, np.arange(FIRST_RADIX)
    while span < length:
        radix = _next_radix(length // span)
        turns = np.outer(np.arange(span), np.arange(1, radix)) / (span * radix)
        radices.append(radix)
        twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        slots = (slots[:, None] + span * np.arange(radix)).ravel()
        span *= radix
    # Makhoul's DCT is an FFT of the even samples, followed by the odd ones backwards.
    sample = np.arange(length)
    folded = np.where(sample % 2, length - 1 - sample // 2, sample // 2)
    quarter_turns = np.exp(-0.5j * np.pi * sample / length) / math.sqrt(2 * length)
    near = np.zeros(0)
    if isinstance(scan.optics, NearField):
        near = fresnel_factors(length, scan.optics.distance_px2) / math.sqrt(length)
    return Axis(
        length,
        np.array(radices, np.int64),
        np.concatenate(twiddles).astype(np.complex64),
        (slots * POINT).astype(np.int32),
        (slots[folded] * POINT).astype(np.int32),
        quarter_turns.astype(np.complex64),
        np.array(carrier, np.complex64),
        np.array(carrier, np.complex64),
        (fresnel_factors(length, scan.slice_spacing_px2) / length).astype(np.complex64),
        near.astype(np.complex64),
        aligned_floats(length * POINT + 2 * HALO),
    )


def _next_radix(remaining: int) -> int:
    if remaining % 32 == 16:  # Two stages of 4 beat one of 8 and one of 2.
        return 4
    return next(radix for radix in _LATER_RADICES if remaining % radix == 0)
