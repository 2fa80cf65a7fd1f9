"""The transforms of `priors.convolution`. Two blocks of real rows travel as one complex line.

Lengths are those of `padded_shape`, and at least two vectors. Each array's rows are contiguous.
"""

from functools import lru_cache
from typing import NamedTuple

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
from ...model.compiled.workspace import aligned_floats, fft_tables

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
    return _Plan(length, *fft_tables(length))


@inner
def _flip(source: Pointer, target: Pointer) -> None:
    for part in range(0, POINT, LANES):
        transpose(source + part, POINT, target + part, POINT)


@inner
def _separate(line: Pointer, length: int, terms: Pointer, stride: int, count: int) -> None:
    """The spectra of `count` real rows. A last block of terms overlaps the one before it."""
    blocks = line + length * POINT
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
                value = load_point(blocks + 2 * _BLOCK + (row - top) * POINT)
                store_complex(terms + row * stride + 2 * first, value)


@inner
def _combine(line: Pointer, length: int, terms: Pointer, stride: int, count: int) -> None:
    """Undo `_separate`, with the inverse transform's norm."""
    blocks = line + length * POINT
    for start in range(0, length // 2 + 1, LANES):
        first = min(start, length // 2 + 1 - LANES)
        for top in range(0, POINT, LANES):
            for row in range(LANES):
                at = terms + min(top + row, count - 1) * stride + 2 * first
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


@inner
def _move_rows(
    line: Pointer, slots: Pointer, image: Pointer, rows: Pointer, columns: int, back: bool
) -> None:
    for start in range(0, columns, LANES):
        column = min(start, columns - LANES)
        for part in range(0, POINT, LANES):
            if back:
                transpose(line + part, slots + column, image + column, rows + part)
            else:
                transpose(image + column, rows + part, line + part, slots + column)


@inner
def _move_columns(
    line: Pointer, slots: Pointer, terms: Pointer, job: _Job, count: int, back: bool
) -> None:
    """Fewer than a vector's worth go lane by lane."""
    for row in range(job.rows):
        at, point = terms + row * job.complex_stride, line + slots[row]
        if count < LANES:
            for index in range(2 * count):
                if back:
                    at[index] = point[index % 2 * LANES + index // 2]
                else:
                    point[index % 2 * LANES + index // 2] = at[index]
        elif back:
            store_complex(at, load_point(point))
        else:
            for offset in range(0, POINT + 1, LANES):
                prefetch(at + _ROWS_AHEAD * job.complex_stride + offset)
            store(point, load_complex(at))


@inner
def _multiply(line: Pointer, length: int, gains: Pointer, stride: int, count: int) -> None:
    spare = line + length * POINT
    for k in range(length):
        at, point = gains + k * stride, line + k * POINT
        prefetch(at + _ROWS_AHEAD * stride + (LANES - 1))
        if count < LANES:
            for lane in range(count):
                spare[lane] = at[lane]
            at = spare
        store(point, load_point(point) * (load(at) * (1 / length)))


@entry
def _transform(
    stage: int, plan: _Plan, job: _Job, real: int, spectrum: int, spare: NDArray, offsets: NDArray
) -> None:
    """One entry for all three stages, which alone calls the FFT, compiles the fastest."""
    image, line, rows = pointer_at(real, np.float32), pointer(spare), pointer(offsets)
    slots, down = pointer(plan.fft_slots), stage == _DOWN
    lines, at_once, samples = (
        (job.columns, LANES, job.rows) if down else (job.rows, POINT, job.columns)
    )
    for first in range(0, lines, at_once):
        count = min(lines - first, at_once)
        terms = pointer_at(spectrum, np.float32) + first * (2 if down else job.complex_stride)
        for row in range(POINT):
            rows[row] = (first + min(row, count - 1)) * job.real_stride
        for back in (False, True):
            if stage == (_FORWARD if back else _BACK):
                continue
            if back:
                if down:
                    _multiply(line, plan.length, image + first, job.real_stride, count)
                else:
                    _combine(line, plan.length, terms, job.complex_stride, count)
                inverse_fft(line, plan)
            if down:
                _move_columns(line, slots, terms, job, count, back)
            else:
                _move_rows(line, slots, image, rows, job.columns, back)
            if not back:
                for sample in range(samples, plan.length):
                    store(line + slots[sample], pair(0, 0))
                fft(line, plan)
                if not down:
                    _separate(line, plan.length, terms, job.complex_stride, count)
