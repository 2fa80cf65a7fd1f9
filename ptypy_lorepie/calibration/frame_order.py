"""Whether a raster's frames are in the order that its layout says.

Overlapping probes see the same detail, moved by the same amount for every pair of neighbours. So
the cross spectra of true neighbours have a common part, whatever the optics. A pair's likeness is
how much of that part it has. A rival order must make its pairs significantly more alike.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .measure import SIGNIFICANT
from .significance import sign_test

Numbers = NDArray[np.intp]
"""Of frames in the file."""
Thumbnails = Callable[[Numbers], NDArray[np.float32]]
"""Small images of those frames, (frame, row, column)."""

# These bound the time.
_BAND_FRAMES, _STRIP_FRAMES, _SUSPECT_FRAMES, _MOST_SUSPECTS, _SEAM_ROWS = 768, 1024, 1024, 3, 48
_FEWEST_ROWS, _FEWEST_COLUMNS = 5, 6
_STRIP_COLUMNS = 10  # At the least.
_SLIPS = (1, -1, 2, -2)
_MOST_FLYBACK = 8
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


@dataclass(frozen=True, order=True)
class Slip:
    frame: int
    """About the first that is out of place."""
    row: int
    lost: int
    """Negative for frames too many."""


Fault = Reversal | RowLength | Slip


def misorder(read: Thumbnails, grid: Numbers, count: int) -> Sequence[Fault]:
    """What is wrong with `grid`, the frame at each (slow, fast) in a file of `count` frames."""
    rows, columns = grid.shape
    if rows < _FEWEST_ROWS or columns < _FEWEST_COLUMNS:
        return []
    band = grid[_middle(rows, max(_FEWEST_ROWS, _BAND_FRAMES // columns))]
    stream = np.arange(band.min(), band.max() + 1)
    spectra = _Spectra(read, stream, count)
    given = _likeness(spectra(band))
    turned = band.copy()
    turned[1::2] = band[1::2, ::-1]
    if _beats(_likeness(spectra(turned)), given):
        return [Reversal()]
    if (np.diff(grid) < 0).any():
        return _serpentine_slip(spectra, grid)
    onward = _Onward(spectra, band)
    if length := _row_length(spectra, onward, band, given):
        return [RowLength(length)]
    return _slips(spectra, onward, grid)


class _Spectra:
    """Of the frames' departures from their mean, whitened and of unit norm. Each is read once."""

    def __init__(self, read: Thumbnails, typical: Numbers, count: int) -> None:
        self._read, self.count = read, count
        images = read(typical)
        totals = images.sum(axis=(1, 2))
        ordinary = totals <= 2 * np.quantile(totals, 0.9)
        self._mean = images[ordinary].mean(axis=0)
        spectra = self._transformed(images)
        power = np.mean(np.abs(spectra[ordinary]) ** 2, axis=0)
        self._weights = 1 / np.sqrt(power + 0.01 * (power.mean() or 1))
        self._known = dict(zip(typical.tolist(), self._whitened(spectra), strict=True))

    def __call__(self, numbers: Numbers) -> NDArray[np.complex64]:
        wanted = numbers.clip(0, self.count - 1).ravel().tolist()
        if new := sorted(set(wanted) - self._known.keys()):
            spectra = self._whitened(self._transformed(self._read(np.array(new))))
            self._known.update(zip(new, spectra, strict=True))
        return np.array([self._known[number] for number in wanted]).reshape(*numbers.shape, -1)

    def _transformed(self, images: NDArray) -> NDArray:
        mean = self._mean
        shares = images.sum(axis=(1, 2), keepdims=True) / (mean.sum() or 1)
        departures = (images - shares * mean) / np.sqrt(mean + 0.05 * (mean.mean() or 1))
        return fft.rfft2(departures).reshape(len(images), -1)

    def _whitened(self, spectra: NDArray) -> NDArray:
        spectra = spectra * self._weights
        return spectra * (1 / np.linalg.norm(spectra, axis=1, keepdims=True).clip(1e-30))


def _middle(count: int, most: int) -> slice:
    first = max(0, (count - most) // 2)
    return slice(first, first + most)


def _cross(spectra: NDArray) -> NDArray:
    """Of each frame and the next along the first axis."""
    return spectra[:-1] * spectra[1:].conj()


def _common(cross: NDArray) -> NDArray:
    """For each row of pairs, the mean of the other rows, so that it shares none of their noise.

    Terms within two standard errors of zero are damped, as at a low dose most hold only noise.
    """
    rows, columns, _ = cross.shape
    means = cross.mean(axis=1)
    others = (means.sum(axis=0) - means) / (rows - 1)
    power = np.abs(others) ** 2
    noise = np.mean(np.abs(cross) ** 2, axis=(0, 1)) / ((rows - 1) * columns)
    return others * (power / (power + 4 * noise + 1e-30))


def _along(cross: NDArray, common: NDArray) -> NDArray:
    return np.einsum("rck,rk->rc", cross, common.conj()).real


def _likeness(spectra: NDArray) -> NDArray:
    """Of each frame and the one below."""
    cross = _cross(spectra)
    return _along(cross, _common(cross))


def _beats(rival: NDArray, given: NDArray) -> bool:
    """Whether one order's likenesses are significantly above another's, and half as large again.

    A lattice makes many orders fit, but none much better than the true one. True neighbours vary
    with the specimen, which is no noise, so the lesser variance is taken. Each pair counts twice.
    """
    error = math.sqrt(2 * min(rival.var(), given.var()) * (1 / rival.size + 1 / given.size))
    level = max(given.mean(), 0)
    return bool(rival.mean() - level > max(SIGNIFICANT * error, level / 2))


class _Onward:
    """The likeness of frames that follow each other in the file."""

    def __init__(self, spectra: _Spectra, band: Numbers) -> None:
        self._spectra = spectra
        frames = spectra(band)
        self._common = _cross(frames.swapaxes(0, 1)).mean(axis=(0, 1)).conj()
        strangers = frames * np.roll(frames, np.array(band.shape) // 2, (0, 1)).conj()
        self._scatter = float((strangers @ self._common).real.std()) or math.inf

    def __call__(self, numbers: Numbers) -> NDArray:
        """Of each with its successor."""
        return (_cross(self._spectra(np.array([numbers, numbers + 1])))[0] @ self._common).real

    def excess(self, joined: NDArray, parted: NDArray) -> float:
        """Of one mean likeness over another, in standard errors. Infinite if a set is empty."""
        if not (joined.size and parted.size):
            return math.inf
        error = self._scatter * math.sqrt(1 / joined.size + 1 / parted.size)
        return float(joined.mean() - parted.mean()) / error


def _row_length(spectra: _Spectra, onward: _Onward, band: Numbers, given: NDArray) -> int | None:
    """Another length, if the beam jumps at the ends of its rows instead, and they match as well."""
    stream, pitch = np.arange(band.min(), band.max()), band[1, 0] - band[0, 0]
    likeness, given_ends, jumps = onward(stream), (stream + 1) % pitch == 0, {}
    for length in range(_FEWEST_COLUMNS, len(stream) // 3 + 1):
        if length != pitch and -spectra.count % length < min(_MOST_FLYBACK, length // 4):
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
            rival = _likeness(spectra(stream[: len(stream) // length * length].reshape(-1, length)))
            # Rows that are a frame too long still pair each frame with a neighbour.
            is_sheared = abs(length - pitch) <= max(_SLIPS) and rival.mean() > given.mean() / 2
            # A lattice may repeat better after some rows than after one.
            handicap = 1 if length % pitch else 3
            if _beats(rival, handicap * given) or (is_sheared and sign_test(rival) > SIGNIFICANT):
                return length
    return None


def _strip(grid: Numbers) -> Numbers:
    return grid[:, _middle(grid.shape[1], max(_STRIP_COLUMNS, _STRIP_FRAMES // len(grid)))]


def _slips(spectra: _Spectra, onward: _Onward, grid: Numbers) -> list[Slip]:
    """After a lost frame all come one early, so for one row's length the frame below is askew."""
    frames = spectra(_strip(grid))
    width, cross = frames.shape[1], _cross(frames)
    common = _common(cross)
    straight = _along(cross, common).ravel()
    askew = [_along(frames[:-1] * np.roll(frames[1:], n, 1).conj(), common).ravel() for n in _SLIPS]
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
    spectra: _Spectra, onward: _Onward, grid: Numbers, row: int, common: NDArray
) -> Slip | None:
    """From whole rows around `row`, for gaps of up to half a row."""
    first = min(max(row - 2, 0), len(grid) - _FEWEST_ROWS)
    near, columns = grid[first : first + _FEWEST_ROWS], grid.shape[1]
    above, below = near[:-1].ravel(), near[1:].ravel()
    gaps = np.arange(-(columns // 2), columns // 2 + 1)
    stream = np.arange(below[0] + gaps[0], below[-1] + gaps[-1] + 1)
    products = ((spectra(above) * common.conj()) @ spectra(stream).conj().T).real
    likeness = products[np.arange(len(above)), below - gaps[:, None] - stream[0]]
    straight = likeness[columns // 2]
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


def _serpentine_slip(spectra: _Spectra, grid: Numbers) -> list[Slip]:
    """Rows that run opposite ways are shifted opposite ways, from the lost frame to the end."""

    def best_start(gains: NDArray) -> tuple[int, float]:
        to_the_end = np.cumsum(gains.sum(axis=1)[::-1])[:0:-1]
        return int(to_the_end.argmax()), float(to_the_end.max())

    strip, found = _strip(grid), {}
    given = spectra(strip)
    likeness = _likeness(given)
    for lost in _SLIPS:
        frames = spectra(strip - lost)
        row, gain = best_start(_likeness(frames) - likeness)
        if _beats(_likeness(frames[row:]), _likeness(given[row:])):
            # One common part for both orders, from rows that are known to fit, tells the row best.
            common = _cross(frames[row:]).mean(axis=(0, 1)).conj()
            row, _ = best_start(((_cross(frames) - _cross(given)) @ common).real)
            found[Slip(int(grid[row].min()), row, lost)] = gain
    return [max(found, key=found.__getitem__)] if found else []
