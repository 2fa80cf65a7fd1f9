"""The smallest frames that cost the image nothing. In doubt, they stay as they are."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...model.forward import power
from ...model.packed import PackedFrames
from ...model.scan import fresnel
from ...model.sizes import is_fast
from ...parallel.collective import on_first_rank
from ...parallel.pool import WorkerPool
from ..experiment import Experiment
from ..probe import diameter_px
from . import signal
from .frames import binned, binned_frames
from .grids import Reduction

_MOST_DESCAN_PX = 0.25
"""Over the scan. On fewer pixels, more of a descan that is corrected stays as a bowl."""
_LEAST_GAIN = 1.5
_SPARE_SHARE, _SPARE_BYTES = 0.2, 400e6
"""What the reduced frames may take, since for a moment they lie beside the full ones."""
_LEAST_RADIUS_PX = 16
"""Of the binned disc, whose rim has to show the detector's blur and the probe's aberrations."""
_LEAST_RIM_PX = 1.2
"""The slow phase shows in how the rim moves, so a sharp one needs all of its pixels."""
_WINDOW_OVER_PROBE = 1.8
"""At 2, even the faint fringes between opposite edges of the probe have Nyquist's sampling."""
_MOST_OUTSIDE_WINDOW = 0.02
_MOST_MASKED = 0.01
"""The share of the counts that may be lost for being summed with a bad pixel."""
_CROP_OVER_DISC = 1.25
"""The ring of dark field that this leaves shows the background."""
_DETAIL_MARGIN = 1.5
"""The solver resolves more than one gradient from half of a patch's frames does."""
_ATOMIC_SPACING = 2e-10
_PATCHES = np.array([[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]])
_PATCH_FRAMES, _PAIRS = 100, 128


def choose_reduction(full: Experiment, depth_px2: float, pool: WorkerPool) -> Reduction | None:
    """Every rank calls this, and gets the same. `depth_px2` is the most that the specimen may be
    thick, as a distance that `fresnel` takes.
    """
    side = len(full.mean_frame)
    if full.near_field or full.disc is None or _descan_px(full) > _MOST_DESCAN_PX:
        return None
    choices = on_first_rank(pool, lambda: _choices(full, _most_binning(full, depth_px2)))
    # As if none were packed, which must not change the image.
    per_pixel = len(full.frames) * full.frames.itemsize
    room = _SPARE_SHARE * per_pixel * side**2 + _SPARE_BYTES
    choices = on_first_rank(pool, lambda: [c for c in choices if c.side**2 * per_pixel <= room])
    if not choices:
        return None
    widest = Reduction(side, side // choices[0].binning, choices[0].binning)
    patches, pairs = on_first_rank(pool, lambda: _samples(full))
    wanted = np.unique(np.r_[patches.ravel(), pairs.ravel()])
    frames = _gathered(full, wanted, widest, pool)

    mask = widest.mask(full.mask)
    mean = binned(widest.cropped(full.mean_frame), widest.binning)
    valid = np.ones(mean.shape, bool) if mask is None else mask
    probe = widest.reduced_probe(full.probe)
    strongest, centres = probe[power(probe).sum(axis=(1, 2)).argmax()], full.centres_px

    def finest_detail_px(rows: NDArray) -> int | None:
        some = frames[np.searchsorted(wanted, rows)]
        spectra = signal.half_spectra(some, centres[rows] / widest.scale, strongest, valid)
        return signal.finest_detail_px(spectra)

    details = pool.share(finest_detail_px, list(patches))
    if not any(details):  # Then nothing bears the probe out, and its width may be wrong too.
        return None

    def first_safe() -> Reduction | None:
        assert full.disc
        finest = max(filter(None, details)) * widest.binning
        reach = max(_DETAIL_MARGIN * finest, signal.farthest_spot_px(full.mean_frame, full.disc))
        neighbours = frames[np.searchsorted(wanted, pairs)]

        def is_safe(kept: int) -> bool:
            summed = (signal.reach_px(widest.side) * widest.binning > kept // 2) & valid
            return kept >= widest.kept or not (
                reach > kept // 2 or signal.neighbours_share(neighbours, mean, summed)
            )

        return next((choice for choice in choices if is_safe(choice.kept)), None)

    return on_first_rank(pool, first_safe)


def _descan_px(full: Experiment) -> float:
    if full.descan is None:
        return 0.0
    return float(np.ptp(full.positions @ full.descan[:, :2].T, axis=0).max())


def _most_binning(full: Experiment, depth_px2: float) -> int:
    assert full.disc
    if full.geometry.origins.get("defocus", "assumed") == "assumed":
        return 1  # The start probe may be far narrower than the true one.
    side = len(full.mean_frame)
    faces = [fresnel(full.probe, sign * depth_px2 / 2) for sign in (-1, 1)]
    width, reach = max(map(diameter_px, faces)), signal.reach_px(side)
    counts = full.mean_frame * (True if full.mask is None else full.mask)
    most = int(full.disc.radius_px / _LEAST_RADIUS_PX)
    if most > 1:
        most = min(most, int(signal.rim_width_px(full.mean_frame, full.disc) / _LEAST_RIM_PX))
    for binning in range(most, 1, -1):
        trial = Reduction(side, side // binning, binning)
        outside = max(power(f)[:, reach > trial.side / 2].sum() / power(f).sum() for f in faces)
        mask = trial.mask(full.mask)
        lost = 0 if mask is None else binned(trial.cropped(counts), binning)[~mask].sum()
        if (
            trial.side >= _WINDOW_OVER_PROBE * width
            and outside <= _MOST_OUTSIDE_WINDOW
            and lost <= _MOST_MASKED * counts.sum()
        ):
            return binning
    return 1


def _choices(full: Experiment, most_binning: int) -> list[Reduction]:
    """From the smallest frames to the largest that are worth the while, all binned alike."""
    assert full.disc
    side, wavelength = len(full.mean_frame), full.geometry.wavelength
    off_centre = np.abs(np.subtract(full.disc.centre_px, side // 2)).max()
    least = 2 * (_CROP_OVER_DISC * full.disc.semi_axes_px[0] + off_centre)
    finest_period = full.pixel_size * side / (2 * full.disc.radius_px)
    if wavelength and not full.geometry.in_pixels and finest_period < _ATOMIC_SPACING:
        # Atoms scatter to any angle, and the positivity prior uses that where no test can see it.
        least = side
    for binning in range(most_binning, 0, -1):
        sides = [
            each
            for each in range(side // binning + 1)
            if is_fast(each) and each >= min(least, side) // binning
        ]
        if sides:
            worthwhile = (each for each in sides if side**2 >= _LEAST_GAIN * each**2)
            return [Reduction(side, each, binning) for each in worthwhile]
    return []


def _samples(full: Experiment) -> tuple[NDArray, NDArray]:
    """Rows of `positions`: a few compact patches, and pairs of neighbours from all over."""
    used = np.delete(np.arange(len(full.positions)), full.left_out)
    centres = full.centres_px[used]
    tree = KDTree(centres, balanced_tree=False)
    middles = centres.min(axis=0) + _PATCHES * np.ptp(centres, axis=0)
    patches = tree.query(middles, min(_PATCH_FRAMES, len(used)))[1]
    some = np.random.default_rng(0).permutation(len(used))[:_PAIRS]
    pairs = np.unique(np.sort(tree.query(centres[some], 2)[1]), axis=0)
    return used[patches], used[pairs]


def _gathered(full: Experiment, rows: NDArray, reduction: Reduction, pool: WorkerPool) -> NDArray:
    """The reduced frames at the ascending `rows` of `positions`, from whichever ranks own them."""
    mine = np.flatnonzero(np.isin(full.own, rows))
    held = PackedFrames.of(full.frames).subset(mine)
    own = binned_frames(held, reduction.binning, None, pool, reduction.crop)[:]
    owned, frames = map(np.concatenate, zip(*pool.gather((full.own[mine], own)), strict=True))
    return frames[np.argsort(owned)]
