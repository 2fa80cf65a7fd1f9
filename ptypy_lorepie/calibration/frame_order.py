"""Whether a raster's frames are in the order that its layout says.

A rival order is believed only if it makes neighbouring frames significantly more alike.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .likeness import (
    Numbers,
    Onward,
    Spectra,
    Thumbnails,
    along,
    beats,
    common_part,
    cross_spectra,
    likeness_below,
)
from .measure import SIGNIFICANT
from .significance import sign_test

# These bound the time.
_BAND_FRAMES, _STRIP_FRAMES, _SUSPECT_FRAMES, _MOST_SUSPECTS, _SEAM_ROWS = 768, 1024, 1024, 3, 48
_FEWEST_ROWS, _FEWEST_COLUMNS = 5, 6
_STRIP_COLUMNS = 10  # At the least.
_SLIPS = (1, -1, 2, -2)
_MOST_FLYBACK, _LONGEST_GAP, _MOST_REPEATS = 8, 16, 8
_FAINTEST_ROW = 1 / 8  # Empirical: the signal of a row, over that of the rows around it.
_SUGGESTIVE = 3.0  # Conventional, in standard errors: for a second witness, or a closer look.
_SURE_TOGETHER = 4.0  # Derived: by chance, once in 8,000 rows without any signal.


@dataclass(frozen=True)
class Reversal:
    """Every second row runs the other way."""


@dataclass(frozen=True)
class RowLength:
    frames: int
    """From the start of one row in the file to that of the next."""
    is_complete: bool = True
    """False if the file ends within a row, and not just before its flyback."""


@dataclass(frozen=True, order=True)
class Slip:
    frame: int
    """About the first that is out of place."""
    row: int
    lost: int
    """Negative for frames too many."""


@dataclass(frozen=True)
class EarlyStart:
    frames: int
    """So many at the start of each row belong to the end of the row before."""


@dataclass(frozen=True)
class Repeats:
    frames: int
    """At each position."""


Fault = Reversal | RowLength | Slip | EarlyStart | Repeats


def misorder(read: Thumbnails, grid: Numbers, count: int) -> Sequence[Fault]:
    """What is wrong with `grid`, the frame at each (slow, fast) in a file of `count` frames."""
    rows, columns = grid.shape
    if rows < _FEWEST_ROWS or columns < _FEWEST_COLUMNS:
        return []
    band = grid[_middle(rows, max(_FEWEST_ROWS, _BAND_FRAMES // columns))]
    stream = np.arange(band.min(), band.max() + 1)
    spectra = Spectra(read, stream, count)
    if times := _repeats(spectra(band)):
        return [Repeats(times)]
    given = likeness_below(spectra(band))
    turned = band.copy()
    turned[1::2] = band[1::2, ::-1]
    if beats(likeness_below(spectra(turned)), given):
        return [Reversal()]
    if (np.diff(grid) < 0).any():
        return _serpentine_slip(spectra, grid)
    onward = Onward(spectra, band)
    early = _early_start(spectra, onward, grid)
    if not early and (length := _row_length(spectra, onward, band, given)):
        return [RowLength(length, _fills_rows(count, length))]
    return _slips(spectra, onward, grid) or early


def _middle(count: int, most: int) -> slice:
    first = max(0, (count - most) // 2)
    return slice(first, first + most)


def _fills_rows(count: int, length: int) -> bool:
    return -count % length < min(_MOST_FLYBACK, length // 4)


def _row_length(spectra: Spectra, onward: Onward, band: Numbers, given: NDArray) -> int | None:
    """Another length, if the beam jumps at the ends of its rows instead, and they match as well."""
    stream, pitch = np.arange(band.min(), band.max()), band[1, 0] - band[0, 0]
    likeness, given_ends, jumps = onward(stream), (stream + 1) % pitch == 0, {}
    for length in range(_FEWEST_COLUMNS, len(stream) // 3 + 1):
        # A detector that is set to rows x columns frames stops early if it also records flyback.
        has_flyback = pitch < length <= pitch + max(_SLIPS)
        if has_flyback or (length != pitch and _fills_rows(spectra.count, length)):
            ends = (stream + 1) % length == 0
            joined, parted = likeness[given_ends & ~ends], likeness[ends & ~given_ends]
            # Where one length is a multiple of the other, only one set of ends differs.
            jumps[length] = min(
                onward.excess(likeness, likeness[ends]),
                onward.excess(joined, likeness[ends]),
                onward.excess(likeness, parted),
            )
    for length in sorted(jumps, key=jumps.__getitem__, reverse=True)[:_MOST_SUSPECTS]:
        if jumps[length] > _SUGGESTIVE:
            rival = likeness_below(
                spectra(stream[: len(stream) // length * length].reshape(-1, length))
            )
            # Rows that are a frame too long still pair each frame with a neighbour.
            is_sheared = abs(length - pitch) <= max(_SLIPS) and rival.mean() > given.mean() / 2
            # A lattice may repeat better after some rows than after one.
            handicap = 1 if length % pitch else 3
            if beats(rival, handicap * given) or (is_sheared and sign_test(rival) > SIGNIFICANT):
                return length
    return None


def _repeats(frames: NDArray) -> int | None:
    """The size of the groups in a row whose frames are more alike than those of two groups.

    That must hold for a group's two ends too, which no lattice can feign.
    """
    rows, columns, terms = frames.shape
    cross = cross_spectra(frames.swapaxes(0, 1)).swapaxes(0, 1)
    # The frequencies at which the rows show the specimen's motion tell a step from none.
    weights = np.abs(common_part(cross).imag).mean(axis=0)
    frames, found = (frames * np.sqrt(weights)).astype(np.complex64).view(np.float32), {}
    for times in range(2, min(_MOST_REPEATS, columns // 3) + 1):
        groups = frames[:, : columns // times * times].reshape(rows, -1, times, 2 * terms)
        across = np.einsum("rgk,rgk->rg", groups[:, :-1, -1], groups[:, 1:, 0])
        within = np.einsum("rgtk,rgtk->trg", groups, np.roll(groups, 1, axis=2))[..., :-1]
        found[times] = min(sign_test(each - across) for each in within)
    best = max(found, key=found.__getitem__)
    return best if found[best] > SIGNIFICANT else None


def _early_start(spectra: Spectra, onward: Onward, grid: Numbers) -> list[EarlyStart]:
    """The beam runs on through the rows' ends, and jumps at another place in each."""
    grid = grid[_middle(len(grid), _SEAM_ROWS // 2)]
    if sign_test(onward(grid[:-1, -1])) < _SUGGESTIVE - 1:
        return []
    frames, (rows, columns) = spectra(grid), grid.shape
    cross = cross_spectra(frames.reshape(rows * columns, -1))[: (rows - 1) * columns]
    common = common_part(cross := cross.reshape(rows - 1, columns, -1))
    likeness = along(cross, common)
    means = likeness.mean(axis=0)
    jump = int(means.argmin())
    ends, far = frames[:-1, -1] * common.conj(), frames[:, 2 : columns // 2].conj()
    rivals = [np.einsum("rk,rck->c", ends, np.roll(far, n, 0)[1:]).real for n in range(-3, 4)]
    chance = math.sqrt(np.mean(np.square(rivals))) / (rows - 1)
    # In a lattice far frames match too. There, only a dip that does not recur shows the jump.
    others = means[np.abs(np.arange(columns) - jump) > 1]
    if 2 * max(means[jump], 0) < others.min():
        chance = min(chance, np.quantile(likeness.std(axis=0), 0.25) * math.sqrt(2 / (rows - 2)))
    is_sure = means[-1] - max(means[jump], 0) > max(_SURE_TOGETHER * chance, means[-1] / 2)
    # Frames of vacuum are alike too, but show no motion.
    moves = sign_test(along(cross[:, -1:], 1j * common.imag)) > _SUGGESTIVE - 1
    return [EarlyStart(jump + 1)] if is_sure and moves else []


def _strip(grid: Numbers) -> Numbers:
    return grid[:, _middle(grid.shape[1], max(_STRIP_COLUMNS, _STRIP_FRAMES // len(grid)))]


def _slips(spectra: Spectra, onward: Onward, grid: Numbers) -> list[Slip]:
    """After a lost frame all come one early, so for one row's length the frame below is askew."""
    frames = spectra(_strip(grid))
    width, cross = frames.shape[1], cross_spectra(frames)
    common = common_part(cross)
    straight = along(cross, common).ravel()
    askew = [along(frames[:-1] * np.roll(frames[1:], n, 1).conj(), common).ravel() for n in _SLIPS]
    # A suspect's straight pairs are no more alike than its askew ones.
    suspicion = _running_sums(askew - straight, width).max(axis=0)
    slips: dict[int, Slip] = {}
    for _ in range(max(1, _SUSPECT_FRAMES // (_FEWEST_ROWS * grid.shape[1]))):
        start = int(suspicion.argmax())
        if suspicion[start] <= 0:
            break
        suspicion[max(0, start - width) : start + width] = 0
        row = min((start + width // 2) // width, len(common) - 1)
        slip = _slip_near(spectra, onward, grid, row, common[row])
        if slip and not any(abs(slip.row - other) < 2 for other in slips):
            slips[slip.row] = slip
    return sorted(slips.values())


def _running_sums(values: NDArray, length: int) -> NDArray:
    sums = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1, dtype=float)
    return sums[..., length:] - sums[..., :-length]


def _slip_near(
    spectra: Spectra, onward: Onward, grid: Numbers, row: int, common: NDArray
) -> Slip | None:
    """Search whole rows around `row` for gaps of up to `_LONGEST_GAP` frames."""
    first = min(max(row - 2, 0), len(grid) - _FEWEST_ROWS)
    near, columns = grid[first : first + _FEWEST_ROWS], grid.shape[1]
    reach, below = min(columns // 2, _LONGEST_GAP), near[1:].ravel()
    gaps = np.arange(-reach, reach + 1)
    above = spectra(near[:-1]) * common.conj()
    wider = spectra(near[1:, :1] + np.arange(-reach, columns + reach)).conj()
    shifted = (wider[:, reach - gap :][:, :columns] for gap in gaps)
    likeness = np.array([np.einsum("rck,rck->rc", above, each).real.ravel() for each in shifted])
    straight = likeness[reach]
    sums = _running_sums(likeness, columns) - _running_sums(straight, columns).clip(0)
    gap, start = np.unravel_index(sums.argmax(), sums.shape)
    lost, row = int(gaps[gap]), first + 1 + int(start) // columns
    elsewhere = np.delete(likeness[gap] - straight, np.s_[start : start + columns])
    # A specimen may favour a slant, but not in one row alone.
    if (
        sign_test(-elsewhere) < _SUGGESTIVE
        or sums.max() / columns < -_FAINTEST_ROW * elsewhere.mean()
    ):
        return None
    # Chance shows in the askew pairs that win elsewhere, and is no less than that of pure noise.
    chance = np.linalg.norm(common) / len(common)
    scatter = max(math.sqrt(2 * np.mean(elsewhere.clip(0) ** 2)), chance)
    askew = sums.max() / (scatter * math.sqrt(columns))
    if askew < _SUGGESTIVE / 2:
        return None
    # A second witness: in the later rows, the beam's jump has moved off the row's end.
    ends = grid[row:-1, -1][:_SEAM_ROWS]
    moved = onward.excess(onward(ends), onward(ends - lost)) if ends.size else 0
    both = (askew + min(moved, SIGNIFICANT)) / math.sqrt(2)
    if lost in _SLIPS:
        is_sure = (askew > SIGNIFICANT and moved > -_SUGGESTIVE) or both > _SURE_TOGETHER
    else:
        # Among the many long gaps, one may pair vacuum with vacuum.
        is_sure = askew > SIGNIFICANT and moved > _SUGGESTIVE - 1
    return Slip(int(below[start]), row, lost) if is_sure else None


def _serpentine_slip(spectra: Spectra, grid: Numbers) -> list[Slip]:
    """Rows that run opposite ways are shifted opposite ways, from the lost frame to the end."""

    def best_start(gains: NDArray) -> tuple[int, float]:
        to_the_end = np.cumsum(gains.sum(axis=1)[::-1])[:0:-1]
        return int(to_the_end.argmax()), float(to_the_end.max())

    strip, found = _strip(grid), {}
    given = spectra(strip)
    likeness = likeness_below(given)
    for lost in _SLIPS:
        frames = spectra(strip - lost)
        row, gain = best_start(likeness_below(frames) - likeness)
        if beats(likeness_below(frames[row:]), likeness_below(given[row:])):
            # One common part for both orders, from rows that are known to fit, tells the row best.
            common = cross_spectra(frames[row:]).mean(axis=(0, 1)).conj()
            row, _ = best_start(((cross_spectra(frames) - cross_spectra(given)) @ common).real)
            found[Slip(int(grid[row].min()), row, lost)] = gain
    return [max(found, key=found.__getitem__)] if found else []
