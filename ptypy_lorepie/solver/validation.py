"""How well an object and a probe predict frames that they were not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model.forward import ForwardModel, patch_at, shifted
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .gradient_pass import rounded_shifts

HELD_OUT_SHARE = 0.12
"""More would judge more surely, but an image that is less like the one from all frames."""
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 4, 256
_MOST_HELD_OUT_PIXELS = 2**24
"""Of small frames more are held out, since sparse ones say little each."""
_PROBES_KEPT = 25
"""One for each pair of shifts, where those are rounded to a fifth of a pixel."""
_LEAST_VARIANCE = 0.05
"""Of the average pixel's mean. It keeps a stray count in a dark pixel from ruling the score."""


@dataclass(frozen=True, eq=False)
class Validation:
    """The correlation between predicted and measured frames that the fit never saw.

    Both are taken as departures from their mean frame, in units of Poisson's deviation. So an empty
    field scores 0, the brightness does not matter, and only frames without noise can score 1.
    """

    sums: NDArray[np.float64]
    """For each held-out frame: predicted x measured, predicted squared, and measured squared."""

    @property
    def frames(self) -> int:
        """The number of held-out frames."""
        return len(self.sums)

    @property
    def score(self) -> float:
        """The correlation."""
        return float(_correlation(self.sums.sum(axis=0)))

    @property
    def standard_error(self) -> float:
        """The score's jackknife error over the frames."""
        return _jackknife_error(self._without_each())

    def lead_over(self, other: "Validation") -> tuple[float, float]:
        """The difference in score on the same frames, and its own, much smaller, standard error."""
        if self.frames != other.frames:
            raise InputError(
                f"One result was scored on {self.frames} frames and the other on {other.frames}. "
                "Score both on the same ones."
            )
        return self.score - other.score, _jackknife_error(
            self._without_each() - other._without_each()
        )

    def _without_each(self) -> NDArray:
        return _correlation(self.sums.sum(axis=0) - self.sums)

    def __str__(self) -> str:
        error = self.standard_error
        digits = int(np.clip(1 - np.floor(np.log10(error)), 2, 5)) if error > 0 else 2
        return (
            f"predicts {self.frames} unseen frames with a score of "
            f"{self.score:.{digits}f} +- {error:.{digits}f}"
        )

    def __repr__(self) -> str:
        return f"Validation({self.score:.4f} +- {self.standard_error:.4f}, {self.frames} frames)"


def _correlation(sums: NDArray) -> NDArray:
    return sums[..., 0] / np.sqrt(np.maximum(sums[..., 1] * sums[..., 2], 1e-300))


def _jackknife_error(estimates: NDArray) -> float:
    """sqrt(n - 1) times the scatter of the n estimates that each leave one out (Tukey, 1958)."""
    return float(np.std(estimates) * (len(estimates) - 1) ** 0.5)


def choose_held_out(
    scan: Scan, pool: WorkerPool, seed: int, enough: float = np.inf
) -> NDArray[np.bool_]:
    """Flags for the frames of all ranks in turn, none of them set if the frames are too few.

    The same positions are chosen however the ranks share them.
    """
    centres = np.concatenate(pool.gather(np.reshape(scan.centres_px, (-1, 2))))
    most = max(_MOST_HELD_OUT, int(min(_MOST_HELD_OUT_PIXELS / scan.probe[0].size, enough)))
    count = min(max(round(HELD_OUT_SHARE * len(centres)), _FEWEST_HELD_OUT), most)
    held_out = np.zeros(len(centres), bool)
    if len(centres) >= 4 * count:
        held_out[np.random.default_rng(seed).permutation(by_position(centres))[:count]] = True
    return held_out


def central_part(scan: Scan, pool: WorkerPool, count: int, among: NDArray | None = None) -> Scan:
    """This rank's share of the `count` frames nearest the middle. `among` flags all ranks'."""
    centres = np.concatenate(pool.gather(np.reshape(scan.centres_px, (-1, 2))))
    order = by_position(centres)
    order = order if among is None else order[among[order]]
    distances = np.hypot(*(centres[order] - centres[order].mean(axis=0)).T).round(3)
    chosen = np.zeros(len(centres), bool)
    chosen[order[np.argsort(distances, kind="stable")[:count]]] = True
    return scan.subset(own_part(chosen, scan, pool))


def cropped(scan: Scan, pool: WorkerPool) -> Scan:
    """With no more of the object than the frames of all ranks see."""
    corners = np.concatenate(pool.gather(scan.corners()))
    low = corners.min(axis=0)
    obj = patch_at(scan.obj, low, tuple(np.ptp(corners, axis=0) + scan.probe.shape[1:]))
    descan = None if scan.descan is None else np.c_[scan.descan[:, :2], scan.descan_px(low)]
    return replace(scan, obj=obj.copy(), centres_px=scan.centres_px - low, descan=descan)


def on_few_shifts(scan: Scan) -> Scan:
    """With its positions as the gradient pass rounds them, so that frames share shifted probes."""
    shifts = scan.shifts_px()
    return replace(
        scan, centres_px=np.reshape(scan.centres_px, (-1, 2)) + rounded_shifts(shifts) - shifts
    )


def own_part(flags: NDArray, scan: Scan, pool: WorkerPool) -> NDArray:
    """This rank's rows of `flags`, which are for the frames of all ranks in turn."""
    first = sum(pool.gather(len(scan.frames))[: pool.rank])
    return flags[first : first + len(scan.frames)]


def validate(unseen: Sequence[Scan], pool: WorkerPool, subpixel: bool = True) -> Validation:
    """Every rank passes its held-out frames of each scan, with the estimate to be judged."""
    sums = []
    for scan in unseen:
        measured, (predicted,) = departures(scan, [scan.obj], pool, subpixel)
        pairs = (predicted, measured), (predicted, predicted), (measured, measured)
        own = np.stack([np.einsum("fp,fp->f", *pair, dtype=float) for pair in pairs], axis=1)
        rows = np.concatenate(pool.gather(np.c_[np.reshape(scan.centres_px, (-1, 2)), own]))
        sums.append(rows[by_position(rows[:, :2]), 2:])
    return Validation(np.concatenate(sums))


def departures(
    scan: Scan, objects: Sequence[NDArray], pool: WorkerPool, subpixel: bool = True
) -> tuple[NDArray, NDArray]:
    """This rank's measured frames, and those that each of `objects` predicts, as (frame, pixel).

    Each is (frame - mean frame) / sqrt(measured mean frame), and zero where it is masked.
    """
    stacks, mean, _ = departure_images(scan, objects, pool, subpixel)
    flat = stacks.reshape(*stacks.shape[:2], mean.size)
    return flat[0], flat[1:]


def departure_images(
    scan: Scan, objects: Sequence[NDArray], pool: WorkerPool, subpixel: bool, binning: int = 1
) -> tuple[NDArray, NDArray, NDArray]:
    """The `departures` as (1 + objects, frame, row, column), the mean frame, and the divisor."""
    model, corners, shifts = ForwardModel.of(scan), scan.corners(), scan.shifts_px() * subpixel
    vacuum, descans = np.ones_like(scan.probe[:1]), scan.descan_px(corners)
    still = model.frame(scan.probe, vacuum)
    stacks = np.zeros(
        (1 + len(objects), len(corners), *np.array(still.shape) // binning), np.float32
    )
    valid = np.full(stacks.shape[1:], binning**2, np.min_scalar_type(binning**2))

    @lru_cache(_PROBES_KEPT)
    def probe_at(*shift_px: float) -> NDArray:
        return shifted(scan.probe, np.array(shift_px))

    def fill(frame: int) -> None:
        of_probe, of_patch = scan.shared_shift(shifts[frame].round(6))
        probe, mask = probe_at(*of_probe), scan.mask(frame)
        patches = (shifted(patch_at(o, corners[frame], probe.shape), of_patch) for o in objects)
        frames = [scan.frames[frame], *(model.frame(probe, p, descans[frame]) for p in patches)]
        if scan.descan is not None:  # It would be predicted, whatever the object.
            moved = model.frame(probe, vacuum, descans[frame])
            # Each at its own brightness: a specimen absorbs, and the probe's scale is arbitrary.
            lit = moved if mask is None else moved * mask
            lit = lit / (np.vdot(lit, moved) or 1)
            frames = [image - np.vdot(lit, image) * (moved - still) for image in frames]
        for stack, image in zip(stacks, frames, strict=True):
            stack[frame] = binned(image if mask is None else np.where(mask, image, 0), binning)
        if mask is not None:
            valid[frame] = binned(mask, binning)

    pool.for_frames(scan.probe.shape).map(fill, range(len(corners)))
    means = pool.sum(stacks.sum(axis=1, dtype=float)) / np.maximum(pool.sum(valid.sum(axis=0)), 1)
    deviation = np.sqrt(np.abs(means[0]) + _LEAST_VARIANCE * (np.abs(means[0]).mean() or 1))
    means, deviation = means.astype(np.float32), deviation.astype(np.float32)
    for frame, pixels in enumerate(valid):
        stacks[:, frame] -= means * pixels
    stacks /= deviation
    return stacks, means[0], deviation


def binned(image: NDArray, factor: int) -> NDArray[np.float32]:
    """Sums over squares of pixels. Rows and columns that fill no square are dropped."""
    rows, columns = np.array(image.shape) // factor * factor
    total = np.zeros((rows // factor, columns // factor), np.float32)
    for down, across in np.ndindex(factor, factor):
        total += image[down:rows:factor, across:columns:factor]
    return total


def by_position(centres_px: NDArray) -> NDArray[np.intp]:
    """An order of frames that does not depend on how the ranks share them."""
    return np.lexsort(centres_px.round(3).T)
