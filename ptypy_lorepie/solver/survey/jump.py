"""A jump of the specimen in mid-scan.

The object tears to fit both sides, so the frames hardly pull across the seam. Instead the rows on
either side of each seam give a first-order image of their own, and the two are laid on each other.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...model.forward import patch_at
from ...model.gradients import NEITHER_HALF, GradientModel, Gradients
from ...model.instrument import Estimate
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..aperture import resolution_px
from ..gradient_pass import gradient_pass, rounded_shifts
from ..regridding import emptied, moved
from ..selection import all_centres, all_corners, cropped, flags_of, own_part
from ..trial import Split, leads
from ..validation import Validation
from .rivals import tried
from .rows import Rows, all_numbers, own_numbers

_ROW_FRAMES, _ROWS_A_SIDE, _TRIED_ROWS_A_SIDE = 14, 2, 4
_SWEEPS = 2
"""A first-order image will do."""
_BIAS = 0.1
"""In widths of the focused probe. Each side sees the other's features only in part."""
_BESIDE_BOTH, _ALONE = 2.0, 3.5
"""The trial's lead in standard errors, if both halves of the rows show the shift, or one."""
_WELL_LIT = 0.1
_LEAST_GAIN = 0.1
"""In the correlation of the two sides."""
_DEVIATIONS_PER_MEDIAN = 1.48
_NEARLY_AS_GOOD = 0.6
"""A lattice fits at many shifts, of which the least is taken."""
_OUTLIER, _HARMLESS = 4.0, 0.25
"""In deviations of the other seams' shifts, and in widths of the focused probe."""


def with_jump(scan: Scan, rows: Rows, pool: WorkerPool) -> Scan | None:
    """With an empty object, and the late frames moved, if a trial at the seam bears that out."""
    halves = _strips(scan, rows, pool)
    seams = np.array([_seams(scan, strips, pool) for strips in halves])
    shifts, gains = seams[..., :2] - np.median(seams[..., :2], axis=(0, 1)), seams[..., 2]
    deviation = float(_DEVIATIONS_PER_MEDIAN * np.median(np.abs(shifts)))
    width = resolution_px(scan)
    likeliest = _likeliest(shifts, gains, max(_OUTLIER * deviation, _HARMLESS * width), width)
    if likeliest is None:
        return None
    half, seam, is_in_both = likeliest
    strips, shift, row = halves[half], shifts[half, seam], seam + _ROWS_A_SIDE
    first = int(rows.firsts[row])

    empty = emptied(scan)
    early, late = strips[:row][::-1], strips[row:]
    across = (
        _across(empty, early, late[0], shift, pool),
        _across(empty, late, early[0], -shift, pool),
    )
    still, jumped = (Validation(np.concatenate(sums)) for sums in zip(*across, strict=True))
    # Within a probe's width of its place, a row is still predicted in part.
    share = _NEARLY_AS_GOOD ** min(np.linalg.norm(shift) / width / 2, 1)
    if not (
        leads(jumped, still, _BESIDE_BOTH if is_in_both else _ALONE)
        and still.score < share * jumped.score
    ):
        return None
    found = moved(empty, np.outer(own_numbers(scan) >= first, shift), pool)
    error = float(np.hypot(deviation, _BIAS * width))
    found.instrument = scan.instrument.copy(
        jump=Estimate(shift * scan.pixel_size, "measured", error * scan.pixel_size),
        jump_frame=Estimate(first, "measured"),
    )
    return found


def _likeliest(
    shifts: NDArray, gains: NDArray, least: float, width: float
) -> tuple[int, int, bool] | None:
    """The half and the seam of the least shift that stands out, and whether both halves have it."""
    halves, seams = np.nonzero((np.linalg.norm(shifts, axis=-1) > least) & (gains > _LEAST_GAIN))
    shifts, gains = shifts[halves, seams], gains[halves, seams]
    alike = np.linalg.norm(shifts[:, None] - shifts, axis=-1) < width / 2
    near = np.abs(seams[:, None] - seams) <= _ROWS_A_SIDE
    # A shift that comes again elsewhere is a lattice's.
    gains = gains * ~(alike & ~near).any(axis=1)
    if not gains.any():
        return None
    rivals = np.flatnonzero(gains > _NEARLY_AS_GOOD**2 * gains.max())
    smallest = rivals[np.linalg.norm(shifts[rivals], axis=1).argmin()]
    same = alike[smallest] & near[smallest]
    best = int((gains * same).argmax())
    return int(halves[best]), int(seams[best]), len(set(halves[same])) > 1


def _across(
    scan: Scan, strips: list[NDArray], beyond: NDArray, shift: NDArray, pool: WorkerPool
) -> list[NDArray]:
    """How one side predicts the row `beyond` the seam: as that lies, and shifted."""
    count = len(all_numbers(scan, pool))
    chosen = flags_of(np.concatenate([*strips[:_TRIED_ROWS_A_SIDE], beyond]), count)
    part = cropped([scan.subset(own_part(chosen, scan, pool))], pool)
    split = Split(part, [flags_of(beyond, count)[chosen]], pool, subpixel=True)
    (fitted,) = outcome.scans if (outcome := tried(split, sweeps=_SWEEPS)) else part
    return [split.validate([each]).sums for each in (fitted, moved(fitted, shift, pool))]


def with_seam_placed(scan: Scan, rows: Rows, pool: WorkerPool) -> Scan:
    """With the jump at that frame of the rows beside it which leaves the least misfit."""
    first, numbers = scan.instrument.value("jump_frame"), own_numbers(scan)
    shift = scan.instrument.value("jump") / scan.pixel_size
    is_near = np.abs(rows.index(numbers) - rows.index(first) + 0.5) < 2
    near = scan.subset(is_near)

    def misfits(late: bool) -> NDArray:
        moves = np.outer(int(late) - (numbers[is_near] >= first), shift)
        there = moved(near, moves, pool)
        halves = np.full(len(there.frames), NEITHER_HALF)
        errors = gradient_pass(there, pool, halves, rounded_shifts(there.shifts_px()))[1]
        return np.concatenate(pool.gather(errors[:, 2]))

    candidates = np.concatenate(pool.gather(numbers[is_near]))
    order = np.argsort(candidates)
    cost_of_staying = (misfits(False) - misfits(True))[order]
    best = int(candidates[order][np.r_[0, np.cumsum(cost_of_staying)[:-1]].argmin()])
    found = moved(scan, np.outer(1.0 * (numbers >= best) - (numbers >= first), shift), pool)
    return replace(found, instrument=scan.instrument.copy(jump_frame=Estimate(best, "measured")))


def _strips(scan: Scan, rows: Rows, pool: WorkerPool) -> list[list[NDArray]]:
    """The frames just before each row's middle, and just after. A jump leaves one lot whole."""
    numbers = all_numbers(scan, pool)
    order = np.argsort(numbers)
    whole = np.split(order, np.searchsorted(numbers[order], rows.firsts[1:]))
    before = [row[: (len(row) + 1) // 2][-_ROW_FRAMES:] for row in whole]
    return [before, [row[len(row) // 2 :][:_ROW_FRAMES] for row in whole]]


def _seams(scan: Scan, strips: list[NDArray], pool: WorkerPool) -> list[NDArray]:
    """How far the later side of each seam must move to lie on the earlier, and what that gains."""
    corners, shape = all_corners(scan, pool), scan.probe.shape[1:]
    fractions = all_centres(scan, pool) - corners
    thin = replace(scan, obj=scan.obj[:1], instrument=scan.instrument.without("slices"))
    start, count = sum(pool.gather(len(scan.frames))[: pool.rank]), pool.workers
    models, lows = GradientModel.for_threads(thin, count), [corners[s].min(axis=0) for s in strips]

    def tile_of(row: int) -> NDArray:
        """This rank's gradient in an empty object's phase, and its illumination."""
        strip = strips[row]
        empty = np.ones((1, *(np.ptp(corners[strip], axis=0) + shape)), scan.obj.dtype)
        sums = Gradients.zeros(empty, scan.probe)
        own = strip[(strip >= start) & (strip < start + len(scan.frames))]
        if len(own):
            places = corners[own] - lows[row]
            models[row % count].add(own - start, places, 0 * own, empty, scan.probe, sums)
        return np.array([sums.obj[0, 0].imag, sums.object_illumination])

    shares = pool.map(lambda n: list(map(tile_of, range(n, len(strips), count))), range(count))
    tiles = [(low, pool.sum(shares[row % count][row // count])) for row, low in enumerate(lows)]

    def seam_before(row: int) -> NDArray:
        first, end = row - _ROWS_A_SIDE, row + _ROWS_A_SIDE
        # The frames were placed on whole pixels.
        sides = strips[first:row], strips[row:end]
        early, late = (fractions[np.concatenate(side)].mean(axis=0) for side in sides)
        return _shift_between(tiles[first:end], min(shape) // 4) + np.r_[early - late, 0]

    return pool.share(seam_before, range(_ROWS_A_SIDE, len(strips) - _ROWS_A_SIDE + 1))


def _shift_between(tiles: list[tuple[NDArray, NDArray]], reach: int) -> NDArray:
    low = np.min([corner for corner, _ in tiles], axis=0)
    high = np.max([corner + tile.shape[1:] for corner, tile in tiles], axis=0)
    shape = [fft.next_fast_len(int(side), real=True) for side in high - low]
    sides = np.zeros((2, 2, *shape), np.float32)
    for number, (corner, tile) in enumerate(tiles):
        patch_at(sides[number // _ROWS_A_SIDE], corner - low, tile.shape)[:] += tile
    images, lit = sides.swapaxes(0, 1)
    seen = (lit > _WELL_LIT * lit.max()).astype(np.float32)
    images = images * seen
    (early, late), squares, seen = fft.rfft2(np.array([images, images**2, seen]))
    crosses = [early, squares[0], seen[0], seen[0]] * np.conj([late, seen[1], squares[1], seen[1]])
    lags = np.arange(-reach, reach + 1)
    near_rows = fft.ifft(crosses, axis=1, overwrite_x=True)[:, lags]
    shared, *powers, area = fft.irfft(near_rows, shape[1])[..., lags]
    power = np.prod(powers, axis=0)
    correlation = shared / np.sqrt(power.clip(1e-4 * power.max() + 1e-30))
    peaks = np.argwhere((correlation == ndimage.maximum_filter(correlation, 3))[1:-1, 1:-1]) + 1
    # Over a smaller area, it comes about more easily by chance.
    match = correlation * np.sqrt(np.clip(area / (area[reach, reach] + 1), 0, 1))
    best = match[tuple(peaks.T)].max(initial=0)
    peaks = peaks[correlation[tuple(peaks.T)] > _NEARLY_AS_GOOD * best]
    if not len(peaks):
        return np.zeros(3)
    y, x = peaks[np.hypot(*(peaks - reach).T).argmin()]
    before, at, after = np.array([correlation[y - 1 : y + 2, x], correlation[y, x - 1 : x + 2]]).T
    shift = np.array([y, x]) - reach + (after - before) / (2 * (2 * at - before - after) + 1e-30)
    return np.r_[shift, match[y, x] - match[reach, reach]]
