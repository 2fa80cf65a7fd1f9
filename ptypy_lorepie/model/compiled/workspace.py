"""The tables and buffers that one thread's kernels work in."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forward import blur_taps
from ..scan import FarField, NearField, Scan, fresnel_factors
from .memory import CACHE_LINE_FLOATS, POINT
from .vectors import LANES

FIRST_RADIX = LANES
"""Processors have two registers for each lane, and a larger butterfly spills out of them."""
HALO = 16
"""The pixels that a line repeats at each end, so that a blur can wrap around."""
COLUMN_GAP = 3 * HALO
"""Two halos, and as much again as keeps a frame's columns from sharing cache sets."""
LATER_RADICES = (LANES // 2, 4, 2, 3, 5)


class Axis(NamedTuple):
    length: int
    radices: NDArray
    """Of the FFT's stages after the first."""
    twiddles: NDArray
    fft_slots: NDArray
    """Where in a line each sample goes, so that the FFT leaves its terms in order."""
    fft_samples: NDArray
    """The sample in each slot."""
    dct_slots: NDArray
    refill_order: NDArray
    """Of the samples: each one's DCT slot is the FFT slot of the next, or of an earlier one."""
    dct_twiddles: NDArray
    probe_carrier: NDArray
    """The far field's carrier. It commutes with one slice, so the kernels' probe holds it."""
    exit_carrier: NDArray
    """With more slices, the carrier is here instead."""
    tilt: NDArray
    """`exit_carrier` times the frame's descan."""
    to_next_slice: NDArray
    to_previous_slice: NDArray
    to_near_field: NDArray
    """All three are Fresnel's factors with the transforms' norm. This is empty in the far field."""
    spare_line: NDArray


class Workspace(NamedTuple):
    """A wave is kept as strips of `LANES` columns. Each strip is a line of points, one a row."""

    y: Axis
    x: Axis
    modes: int
    slices: int
    strip_size: int
    wave_size: int
    waves: NDArray
    lines: NDArray
    """For each mode, a band of `LANES` rows, transposed into a line with one point a column.

    With a blur or jitter, all bands are kept."""
    intensities: NDArray
    """A halo, then a band by column. With a blur or jitter, three whole frames, transposed."""
    taps: NDArray
    """Of the blur, from its middle outward, with zeros that fill the last three."""
    incident: NDArray
    """The probe, as points in the order of the pixels. With slices, see `multislice`."""
    probe_gradient: NDArray
    """Laid out like the probe. It is zero between calls."""
    line_sums: NDArray
    """Two lines, for sums over the modes."""
    measured: NDArray
    """The same rows of a frame, transposed likewise."""
    candidates: NDArray
    thresholds: NDArray
    """The denoiser's last two. They speed up its next search, and never change the outcome."""
    no_exits: NDArray


def make_workspace(scan: Scan, jitter: bool = False) -> Workspace:
    modes, rows, columns = scan.probe.shape
    # One spare point keeps the strips from competing for the same cache sets.
    strip_size = (rows + 1) * POINT
    # The denoiser searches a wave eight points at a time.
    wave_size = math.ceil((rows + 1) * columns / LANES / 8) * 8 * POINT
    taps, whole = blur_taps(scan.blur_px), jitter or scan.blur_px > 0
    reach = len(taps) // 2
    far = scan.optics if isinstance(scan.optics, FarField) else None
    return Workspace(
        _axis(far.rows if far else np.ones(rows), scan, 0),
        _axis(far.columns if far else np.ones(columns), scan, 1),
        modes,
        scan.slices,
        strip_size,
        wave_size,
        aligned_floats(modes * wave_size),
        aligned_floats(modes * columns * POINT * (rows // LANES if whole else 1)),
        aligned_floats(HALO + columns * (3 * (rows + COLUMN_GAP) if whole else LANES)),
        np.pad(taps[reach:], (0, -reach % 3)).astype(np.float32),
        aligned_floats(2 * rows * columns * (modes + (scan.slices > 1)) * scan.slices),
        aligned_floats(2 * scan.probe.size),
        aligned_floats(2 * max(rows, columns) * POINT),
        aligned_floats(columns * LANES),
        aligned_floats(2 * (wave_size + LANES)),
        np.ones(2, np.float32),
        np.zeros(modes, np.int64),
    )


def aligned_floats(count: int) -> NDArray[np.float32]:
    spare = np.zeros(count + CACHE_LINE_FLOATS, np.float32)
    start = -spare.ctypes.data // spare.itemsize % CACHE_LINE_FLOATS
    return spare[start : start + count]


def fft_tables(length: int) -> tuple[NDArray, NDArray, NDArray]:
    """`Axis.radices`, `twiddles` and `fft_slots`."""
    radices, twiddles = [], [np.empty(0)]
    span, slots = FIRST_RADIX, np.arange(FIRST_RADIX)
    while span < length:
        radix = _next_radix(length // span)
        turns = np.outer(np.arange(span), np.arange(1, radix)) / (span * radix)
        radices.append(radix)
        twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        slots = (slots[:, None] + span * np.arange(radix)).ravel()
        span *= radix
    return (
        np.array(radices, np.int64),
        np.concatenate(twiddles).astype(np.complex64),
        (slots * POINT).astype(np.int32),
    )


def _axis(carrier: NDArray, scan: Scan, axis: int) -> Axis:
    length = len(carrier)
    radices, twiddles, slots = fft_tables(length)
    # Makhoul's DCT is an FFT of the even samples, followed by the odd ones backwards.
    sample = np.arange(length)
    folded = np.where(sample % 2, length - 1 - sample // 2, sample // 2)
    quarter_turns = np.exp(-0.5j * np.pi * sample / length) / math.sqrt(2 * length)
    near = np.zeros(0)
    if isinstance(scan.optics, NearField):
        near = fresnel_factors(length, scan.optics.distance_px2) / math.sqrt(length)
    onward = fresnel_factors(length, scan.gap.distance_px2, scan.gap.tilt[axis])
    onward = (onward / length).astype(np.complex64)
    carriers = (carrier, np.ones(length))[:: 1 if scan.slices == 1 else -1]
    return Axis(
        length,
        radices,
        twiddles,
        slots,
        np.argsort(slots),
        slots[folded],
        _along_cycles(folded),
        quarter_turns.astype(np.complex64),
        np.array(carriers[0], np.complex64),
        np.array(carriers[1], np.complex64),
        np.ones(length, np.complex64),
        onward,
        onward.conj(),
        near.astype(np.complex64),
        aligned_floats((length + HALO) * POINT),
    )


def _along_cycles(permutation: NDArray) -> NDArray:
    following, seen = permutation.tolist(), dict[int, None]()
    for index in range(len(following)):
        while index not in seen:
            seen[index], index = None, following[index]
    return np.array(list(seen), np.int64)


def _next_radix(remaining: int) -> int:
    if remaining % 32 == 16:  # Two stages of 4 beat one of 8 and one of 2.
        return 4
    return next(radix for radix in LATER_RADICES if remaining % radix == 0)
