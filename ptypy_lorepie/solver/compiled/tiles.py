"""The methods of `priors.sliding_tiles.Tiles`. A tile's two channels travel as one complex vector.

Tiles have a side of 16 or 32. Their terms are kept transposed, which saves turning them back.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.compiled.compiler import entry, inlined, inner
from ...model.compiled.memory import load, pointer, store, transpose
from ...model.compiled.vectors import LANES, lane_max, lane_sum, maximum, pair, spread, where
from ...model.compiled.workspace import aligned_floats
from ...priors.sliding_tiles import MOST_ROUGHNESS, THRESHOLD, Shrinkage, window
from .short_dct import short_dct

Pointer = Any

_MIXING, _UNMIXING, _SIGNAL, _PHASE_NOISE, _WINDOW = 0, 4, 8, 10, 11
"""Planes of the table."""
_dct_16, _inverse_16, _dct_32, _inverse_32 = (
    short_dct(side, inverse) for side in (16, 32) for inverse in (False, True)
)


def levels(image: NDArray, corners: NDArray, side: int) -> NDArray:
    found = np.empty((len(corners), 2), np.float32)
    _levels(_single(image)[None], corners, side, aligned_floats(side**2), found)
    return found


def terms(images: NDArray, corners: NDArray, scales: NDArray, side: int) -> NDArray:
    found = np.empty((len(corners), 2, side, side), np.float32)
    _terms(_single(images), corners, scales, aligned_floats(3 * side**2), found)
    return found


def add_shrunk(
    job: Shrinkage, corners: NDArray, variances: NDArray, sums: NDArray, first_row: int
) -> NDArray:
    spectrum, side, image = job.spectrum, len(job.spectrum.angle), _single(job.image)
    planes = *spectrum.mixing, *spectrum.unmixing, spectrum.signal, spectrum.deviation[1:] ** 2
    table = aligned_floats((_WINDOW + 1) * side**2).reshape(-1, side, side)
    table[:] = np.concatenate([*planes, window(side)[None]]).swapaxes(1, 2)
    pilot = image[:0] if job.pilot is None else _single(job.pilot)
    kept, spare = np.empty((len(corners), 2), np.float32), aligned_floats(5 * side**2)
    _add_shrunk(image, pilot, corners, variances, table, spare, sums, first_row, kept)
    return kept


def _single(array: NDArray) -> NDArray:
    return np.ascontiguousarray(array, np.float32)


@inlined
def _load_both(at: Pointer, size: int) -> Any:
    return pair(load(at), load(at + size))


@inlined
def _store_both(at: Pointer, size: int, value: Any) -> None:
    store(at, value.real)
    store(at + size, value.imag)


@inlined
def _mirrored(place: int, length: int) -> int:
    while place < 0 or place >= length:
        place = -1 - place if place < 0 else 2 * length - 1 - place
    return place


@inner
def _cut(images: NDArray, top: int, left: int, side: int, tile: Pointer) -> None:
    channels, rows, columns = images.shape
    for channel in range(channels):
        for row in range(side):
            line = pointer(images) + (channel * rows + _mirrored(top + row, rows)) * columns
            target = tile + (channel * side + row) * side
            if 0 <= left <= columns - side:
                for column in range(0, side, LANES):
                    store(target + column, load(line + left + column))
            else:
                for column in range(side):
                    target[column] = line[_mirrored(left + column, columns)]


@inner
def _turn(source: Pointer, target: Pointer, side: int) -> None:
    for row in range(0, side, LANES):
        for column in range(0, side, LANES):
            transpose(source + row * side + column, side, target + column * side + row, side)


@inner
def _transform(tile: Pointer, spare: Pointer, side: int, direction: int) -> None:
    """The DCT of both channels, or with a `direction` of -1 its inverse. Either transposes."""
    for channel in range(2):
        plane = tile + channel * side * side
        for axis in range(2):
            for column in range(0, side, LANES):
                source, target = plane + column, (plane if axis else spare) + column
                if side == 32 and direction > 0:
                    _dct_32(source, target)
                elif side == 32:
                    _inverse_32(source, target)
                elif direction > 0:
                    _dct_16(source, target)
                else:
                    _inverse_16(source, target)
            if axis == 0:
                _turn(spare, plane, side)


@entry
def _levels(image: NDArray, corners: NDArray, side: int, spare: NDArray, found: NDArray) -> None:
    tile = pointer(spare)
    for number in range(len(corners)):
        _cut(image, corners[number, 0], corners[number, 1], side, tile)
        total, peak = spread(0), load(tile)
        for at in range(0, side * side, LANES):
            total, peak = total + load(tile + at), maximum(peak, load(tile + at))
        found[number, 0], found[number, 1] = lane_sum(total) / (side * side), lane_max(peak)


@entry
def _terms(
    images: NDArray, corners: NDArray, scales: NDArray, spare: NDArray, found: NDArray
) -> None:
    side, tile = found.shape[2], pointer(spare)
    size = side * side
    for number in range(len(corners)):
        _cut(images, corners[number, 0], corners[number, 1], side, tile)
        _transform(tile, tile + 2 * size, side, np.int64(1))
        for at in range(0, 2 * size, LANES):
            store(tile + at, load(tile + at) * scales[number])
        for at in range(0, 2 * size, size):
            _turn(tile + at, pointer(found) + 2 * size * number + at, side)


@inlined
def _mixed(matrix: Pointer, size: int, value: Any) -> Any:
    first = load(matrix) * value.real + load(matrix + size) * value.imag
    return pair(first, load(matrix + 2 * size) * value.real + load(matrix + 3 * size) * value.imag)


@inner
def _roughness(mixture: Pointer, signal: Pointer, variance: float, size: int) -> float:
    gains = scores = spread(0)
    for at in range(0, size, LANES):
        term, common = load(mixture + at), load(signal + at)
        inverse = 1 / (common + variance)
        gain = common * inverse
        gains, scores = gains + gain * gain, scores + gain * (term * term * inverse - 1)
    information, score = lane_sum(gains) / 2, lane_sum(scores) / 2
    if score > THRESHOLD * math.sqrt(information):
        return 1 + min(score / (information + 1), MOST_ROUGHNESS)
    return 1.0


@inner
def _find_gains(
    mixture: Pointer, signal: Pointer, gains: Pointer, variance: float, size: int, guided: bool
) -> None:
    """If `guided`, the `gains` take the place of the pilot's mixture."""
    roughness = _roughness(mixture, signal, variance, size)
    for at in range(0, size, LANES):
        term, common = load(mixture + at), load(signal + at)
        own = common * roughness
        gain = own / (own + variance)
        if guided:
            own = load(gains + at) * load(gains + at) + gain * variance
            gain = own / (own + variance)
        else:
            gain = where(term * term > (common + variance) * THRESHOLD**2, 1, gain)
        store(gains + at, gain)
    gains[0] = 1


@inner
def _add(
    tile: Pointer, arch: Pointer, say: float, side: int, sums: NDArray, top: int, left: int
) -> None:
    (_, rows, columns), size = sums.shape, side * side
    plane = rows * columns
    for row in range(max(-top, 0), min(side, rows - top)):
        line, start = pointer(sums) + (top + row) * columns + left, row * side
        if 0 <= left <= columns - side:
            for column in range(0, side, LANES):
                at, weight = line + column, load(arch + start + column) * say
                weighted = _load_both(tile + start + column, size) * weight
                _store_both(at, plane, _load_both(at, plane) + weighted)
                store(at + 2 * plane, load(at + 2 * plane) + weight)
        else:
            for column in range(max(-left, 0), min(side, columns - left)):
                share = arch[start + column] * say
                line[column] += tile[start + column] * share
                line[plane + column] += tile[size + start + column] * share
                line[2 * plane + column] += share


@entry
def _add_shrunk(
    image: NDArray,
    pilot: NDArray,
    corners: NDArray,
    variances: NDArray,
    planes: NDArray,
    scratch: NDArray,
    sums: NDArray,
    first_row: int,
    kept: NDArray,
) -> None:
    side, table, guided = planes.shape[1], pointer(planes), len(pilot) > 0
    size, tile = side * side, pointer(scratch)
    gains, spare = tile + 2 * size, tile + 4 * size
    for number in range(len(corners)):
        top, left = corners[number, 0], corners[number, 1]
        for source in range(1 + guided):
            _cut(pilot if source else image, top, left, side, tile + 2 * size * source)
            _transform(tile + 2 * size * source, spare, side, np.int64(1))
        amplitude, phase = tile[0], tile[size]
        tile[0] = tile[size] = 0
        for source in range(1 + guided):
            for at in range(0, size, LANES):
                both, matrix = tile + 2 * size * source + at, table + _MIXING * size + at
                _store_both(both, size, _mixed(matrix, size, _load_both(both, size)))
        for at in range(0, 2 * size, size):
            signal = table + _SIGNAL * size + at
            _find_gains(tile + at, signal, gains + at, variances[number], size, guided)
        total = noise = squares = spread(0)
        for at in range(0, size, LANES):
            gain, term = _load_both(gains + at, size), _load_both(tile + at, size)
            term = pair(term.real * gain.real, term.imag * gain.imag)
            _store_both(tile + at, size, _mixed(table + _UNMIXING * size + at, size, term))
            total += gain.real + gain.imag
            noise += (gain.real + gain.imag) * load(table + _PHASE_NOISE * size + at)
            squares += gain.real * gain.real + gain.imag * gain.imag
        kept[number, 0], kept[number, 1] = lane_sum(total), lane_sum(noise)
        tile[0], tile[size] = amplitude, phase
        _transform(tile, spare, side, np.int64(-1))
        say = 1 / (1 + lane_sum(squares))
        _add(tile, table + _WINDOW * size, say, side, sums, top - first_row, left)
