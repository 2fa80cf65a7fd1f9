"""The transforms of `priors.convolution`. Two blocks of real rows travel as one complex line.

Lengths are those of `padded_shape`, and at least two vectors. Each array's rows are contiguous.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.compiled.compiler import entry, inner
from ...model.compiled.memory import (
    POINT,
    load,
    load_complex,
    load_point,
    pointer,
    pointer_at,
    prefetch,
    store,
    store_complex,
    transpose,
)
from ...model.compiled.transforms import Pointer, fft, inverse_fft
from ...model.compiled.vectors import LANES, conj, pair
from ...model.compiled.workspace import FIRST_RADIX, aligned_floats

_FORWARD, _DOWN, _BACK = range(3)
_BLOCK = LANES * POINT
_ROWS_AHEAD = 12


class _Plan(NamedTuple):
    """The fields of an `Axis` that the FFT needs."""

    length: int
    radices: NDArray
    twiddles: NDArray
    fft_slots: NDArray


class _Job(NamedTuple):
    """Strides count floats."""

    rows: int
    columns: int
    real_stride: int
    complex_stride: int


def transform_rows(images: NDArray, length: int, spectra: NDArray) -> None:
    _run(_FORWARD, length, images, spectra)


def filter_columns(spectra: NDArray, gains: NDArray) -> None:
    _run(_DOWN, gains.shape[1], gains, spectra)


def restore_rows(spectra: NDArray, length: int, columns: int) -> NDArray:
    images = np.empty((*spectra.shape[:2], columns), np.float32)
    _run(_BACK, length, images, spectra)
    return images


def _run(stage: int, length: int, reals: NDArray, spectra: NDArray) -> None:
    line, offsets = aligned_floats(length * POINT + 3 * _BLOCK), np.empty(POINT, np.int64)
    job = _Job(spectra.shape[1], reals.shape[2], reals.strides[1] // 4, spectra.strides[1] // 4)
    for real, spectrum in zip(reals, spectra, strict=True):
        # As addresses, since each layout of an array would be compiled anew.
        _transform(stage, _plan(length), job, real.ctypes.data, spectrum.ctypes.data, line, offsets)


@lru_cache(maxsize=8)
def _plan(length: int) -> _Plan:
    radices, twiddles, slots = [], [np.empty(0)], np.arange(FIRST_RADIX)
    while (span := len(slots)) < length:
        radices.append(radix := next(n for n in (8, 4, 2, 3, 5) if length // span % n == 0))
        turns = np.outer(np.arange(span), np.arange(1, radix)) / (span * radix)
        twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        slots = (slots[:, None] + span * np.arange(radix)).ravel()
    factors = np.concatenate(twiddles).astype(np.complex64)
    return _Plan(length, np.array(radices, np.int64), factors, (slots * POINT).astype(np.int32))


@inner
def _clear_padding(line: Pointer, plan: Any, first: int) -> None:
    for sample in range(first, plan.length):
        store(line + plan.fft_slots[sample], pair(0, 0))


@inner
def _flip(source: Pointer, target: Pointer) -> None:
    for part in range(0, POINT, LANES):
        transpose(source + part, POINT, target + part, POINT)


@inner
def _forward(
    plan: Any, job: _Job, image: Pointer, rows: Pointer, count: int, out: Pointer, line: Pointer
) -> None:
    """`count` rows, whose offsets are `rows`. A last block overlaps the one before it."""
    length, blocks = plan.length, line + plan.length * POINT
    for start in range(0, job.columns, LANES):
        column = min(start, job.columns - LANES)
        for part in range(0, POINT, LANES):
            transpose(image + column, rows + part, line + part, pointer(plan.fft_slots) + column)
    _clear_padding(line, plan, job.columns)
    fft(line, plan)
    for start in range(0, length // 2 + 1, LANES):
        first = min(start, length // 2 + 1 - LANES)
        for k in range(first, first + LANES):
            low = load_point(line + k * POINT) * 0.5
            high = conj(load_point(line + (length - k if k else 0) * POINT)) * 0.5
            at = blocks + (k - first) * POINT
            store(at, low + high)
            store(at + _BLOCK, pair(low.imag - high.imag, high.real - low.real))
        for top in range(0, count, LANES):
            _flip(blocks + top * POINT, blocks + 2 * _BLOCK)
            for row in range(top, min(top + LANES, count)):
                terms = load_point(blocks + 2 * _BLOCK + (row - top) * POINT)
                store_complex(out + row * job.complex_stride + 2 * first, terms)


@inner
def _back(
    plan: Any, job: _Job, image: Pointer, rows: Pointer, count: int, terms: Pointer, line: Pointer
) -> None:
    length, blocks = plan.length, line + plan.length * POINT
    for start in range(0, length // 2 + 1, LANES):
        first = min(start, length // 2 + 1 - LANES)
        for top in range(0, POINT, LANES):
            for row in range(LANES):
                at = terms + min(top + row, count - 1) * job.complex_stride + 2 * first
                store(blocks + 2 * _BLOCK + row * POINT, load_complex(at) * (1 / length))
            _flip(blocks + 2 * _BLOCK, blocks + top * POINT)
        for k in range(first, first + LANES):
            a = load_point(blocks + (k - first) * POINT)
            b = load_point(blocks + (k - first) * POINT + _BLOCK)
            if k == 0 or 2 * k == length:
                store(line + k * POINT, pair(a.real, b.real))
            else:
                store(line + k * POINT, pair(a.real - b.imag, a.imag + b.real))
                store(line + (length - k) * POINT, pair(a.real + b.imag, b.real - a.imag))
    inverse_fft(line, plan)
    for start in range(0, job.columns, LANES):
        column = min(start, job.columns - LANES)
        for part in range(0, POINT, LANES):
            transpose(line + part, pointer(plan.fft_slots) + column, image + column, rows + part)


@inner
def _down(plan: Any, job: _Job, gains: Pointer, terms: Pointer, count: int, line: Pointer) -> None:
    """A strip of `count` columns. One that is narrower than a vector goes lane by lane."""
    _clear_padding(line, plan, job.rows if count == LANES else 0)
    for row in range(job.rows):
        at, point = terms + row * job.complex_stride, line + plan.fft_slots[row]
        for offset in range(0, POINT + 1, LANES):
            prefetch(at + _ROWS_AHEAD * job.complex_stride + offset)
        if count == LANES:
            store(point, load_complex(at))
        for lane in range(count % LANES):
            point[lane], point[LANES + lane] = at[2 * lane], at[2 * lane + 1]
    fft(line, plan)
    for k in range(plan.length):
        at, point = gains + k * job.real_stride, line + k * POINT
        prefetch(at + _ROWS_AHEAD * job.real_stride + (LANES - 1))
        if count == LANES:
            store(point, load_point(point) * (load(at) * (1 / plan.length)))
        for lane in range(count % LANES):
            point[lane] *= at[lane] / plan.length
            point[LANES + lane] *= at[lane] / plan.length
    inverse_fft(line, plan)
    for row in range(job.rows):
        at, point = terms + row * job.complex_stride, line + plan.fft_slots[row]
        if count == LANES:
            store_complex(at, load_point(point))
        for lane in range(count % LANES):
            at[2 * lane], at[2 * lane + 1] = point[lane], point[LANES + lane]


@entry
def _transform(
    stage: int, plan: _Plan, job: _Job, real: int, spectrum: int, spare: NDArray, offsets: NDArray
) -> None:
    """One entry for all three, so that the FFT is compiled once."""
    image, terms = pointer_at(real, np.float32), pointer_at(spectrum, np.float32)
    line, rows = pointer(spare), pointer(offsets)
    if stage == _DOWN:
        for first in range(0, job.columns, LANES):
            _down(
                plan, job, image + first, terms + 2 * first, min(job.columns - first, LANES), line
            )
        return
    for first in range(0, job.rows, POINT):
        count, part = min(job.rows - first, POINT), terms + first * job.complex_stride
        for row in range(POINT):
            rows[row] = (first + min(row, count - 1)) * job.real_stride
        if stage == _FORWARD:
            _forward(plan, job, image, rows, count, part, line)
        else:
            _back(plan, job, image, rows, count, part, line)
