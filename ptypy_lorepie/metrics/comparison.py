"""Judging an object against a reference: align it, then take every figure."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ..errors import InputError
from .alignment import ShiftFinder, phase_plane, shifted, window, without_ramp
from .area import Placed, first_mode, outline, regridded, scanned_area
from .checks import checked_pair
from .fidelity import Similarity, nrmse_db, psnr_db
from .projection import ROOT, is_unwrapped, weak_root
from .rings import RingCorrelation, Rings
from .unwrapping import unwrapped_phase

# A phase that varies by less is rounding error, which scaling to [0, 1] must not blow up.
_FLAT_RAD = 1e-5


@dataclass(frozen=True)
class Scores:
    """How like the reference an image is. Higher is better, except for `resolution`."""

    ssim: float
    """SSIM of the phases, each scaled to [0, 1], as in the LoRePIE paper."""
    psnr_db: float
    """PSNR of the same scaled phases."""
    nrmse_db: float
    """`nrmse_db` of the complex objects."""
    unscaled_psnr_db: float
    """PSNR of the phases in radians, so that lost contrast counts and one stray pixel does not."""
    correlation: float
    """Pearson's correlation of the phases."""
    frc: float
    """The mean Fourier ring correlation, `rings.mean`."""
    resolution: float | None
    """The half-bit resolution in metres. None for bare arrays, or if no ring agrees.

    What repeats with the scan's positions does not count."""
    rings: RingCorrelation = field(repr=False)
    """The whole `RingCorrelation`."""


def compare(
    reference: Placed | ArrayLike, image: Placed | ArrayLike, *, mask: ArrayLike | None = None
) -> Scores:
    """Score `image` after removing its shift, global phase and ramp.

    Pass results or simulations, which are compared where both were scanned, or arrays of one
    shape: complex objects, or real phases in radians. `mask`, on the reference's pixels, narrows
    the area. The phase of a thick specimen is the sum over its slices.
    """
    judge, wave = _judge_for(reference, image, mask)
    return judge.score(*judge.align(wave))


def align(
    reference: Placed | ArrayLike, image: Placed | ArrayLike, *, mask: ArrayLike | None = None
) -> tuple[NDArray[np.complex64], NDArray[np.complex64], NDArray[np.bool_]]:
    """The reference, the image and the mask that `compare` scores, cropped to that mask."""
    judge, wave = _judge_for(reference, image, mask)
    aligned, inside = judge.align(wave)
    return judge.restored(judge.reference), judge.restored(aligned), inside


class Judge:
    """Scores many objects, on the pixels of one reference, inside one mask.

    Alignment fits five numbers: a shift and a phase plane. The reference's own plane is removed
    first, or a blank image would gain that plane and correlate with it.

    Every wave that it is given, or gives, is the `root`-th root of an object.
    """

    def __init__(
        self,
        reference: NDArray,
        mask: NDArray[np.bool_],
        pixel_size: float | None = None,
        root: int = 1,
        centres_px: NDArray | None = None,
    ) -> None:
        box = ndimage.find_objects(mask.astype(np.int8))[0]
        self.corner = np.array([box[0].start, box[1].start])
        self.mask = mask[box]
        self.pixel_size, self._root = pixel_size, root
        self.reference = without_ramp(reference[box], self.mask)
        self.phase = root * unwrapped_phase(self.reference, self.mask)
        self.rings = Rings(self.mask)
        self._centres_px = None if centres_px is None else centres_px - self.corner
        self._find_shift = ShiftFinder(self.reference, self.mask)
        self._similarity = Similarity(_scaled(self.phase, self.mask), self.mask)

    def align(self, obj: NDArray) -> tuple[NDArray[np.complex64], NDArray[np.bool_]]:
        """Lay `obj` over `self.reference`, and find the part of `self.mask` it still covers."""
        corner, shift = self.corner, np.zeros(2)
        # The mask's edge biases the shift toward zero, so estimate it again from the new corner.
        for _ in range(2):
            corner = corner + np.round(shift).astype(int)
            wave = without_ramp(window(obj, corner, self.mask.shape), self.mask)
            if np.abs(wave[self.mask] - wave[self.mask].mean()).max() < _FLAT_RAD:
                break
            shift = self._find_shift(wave)
            if np.abs(shift).max() <= 0.5:
                break
        wave = shifted(wave, shift)
        covered = window(np.pad(np.ones(obj.shape, bool), 1), corner + 1, self.mask.shape)
        mask = self.mask & covered
        return wave * phase_plane(wave * self.reference.conj(), mask).conj(), mask

    def restored(self, wave: NDArray) -> NDArray:
        return wave**self._root

    def phase_of(self, aligned: NDArray, mask: NDArray[np.bool_]) -> NDArray:
        """Unwrap the phase, and put it on the same turn as the reference."""
        phase = self._root * unwrapped_phase(aligned, mask)
        return phase - 2 * np.pi * round(float(np.mean((phase - self.phase)[mask])) / (2 * np.pi))

    def ssim(self, phase: NDArray, mask: NDArray[np.bool_]) -> float:
        similarity = self._similarity
        if not np.array_equal(mask, self.mask):
            similarity = Similarity(_scaled(self.phase, mask), mask)
        return similarity(_scaled(phase, mask))

    def blank_ssim(self) -> float:
        """The SSIM of a constant image. It is high where a few dense features set the range."""
        level = _scaled(self.phase, self.mask)[self.mask].mean()
        return self._similarity(np.full_like(self.phase, level))

    def correlation(self, phase: NDArray, mask: NDArray[np.bool_]) -> float:
        phases = np.stack([self.phase[mask], phase[mask]])
        return float(np.corrcoef(phases)[0, 1]) if np.ptp(phases, axis=1).min() > _FLAT_RAD else 0.0

    def score(self, aligned: NDArray, mask: NDArray[np.bool_]) -> Scores:
        phase = self.phase_of(aligned, mask)
        scaled = _scaled(self.phase, mask), _scaled(phase, mask)
        rings = self.rings if np.array_equal(mask, self.mask) else Rings(mask)
        curve = rings.correlate(*scaled)
        period_px = curve.resolution_px
        if period_px and self._centres_px is not None:
            period_px = Rings(mask, self._centres_px).correlate(*scaled).resolution_px
        return Scores(
            ssim=self.ssim(phase, mask),
            psnr_db=psnr_db(*scaled, mask=mask),
            nrmse_db=nrmse_db(self.restored(self.reference), self.restored(aligned), mask=mask),
            unscaled_psnr_db=psnr_db(self.phase, phase, mask=mask),
            correlation=self.correlation(phase, mask),
            frc=curve.mean,
            resolution=period_px * self.pixel_size if period_px and self.pixel_size else None,
            rings=curve,
        )


def _scaled(phase: NDArray, mask: NDArray[np.bool_]) -> NDArray:
    inside = phase[mask]
    span = np.ptp(inside)
    return (phase - inside.min()) / span if span > _FLAT_RAD else np.zeros_like(phase)


def _judge_for(reference: Any, image: Any, mask: ArrayLike | None) -> tuple[Judge, NDArray]:
    if hasattr(reference, "positions") != hasattr(image, "positions"):
        raise InputError("Compare two results or simulations, or two arrays, not one of each.")
    if not hasattr(reference, "positions"):
        first, second, inside = checked_pair(reference, image, mask)
        if is_unwrapped(first) or is_unwrapped(second):
            return Judge(weak_root(first, inside), inside, root=ROOT), weak_root(second, inside)
        first, second = (a if np.iscomplexobj(a) else np.exp(1j * a) for a in (first, second))
        return Judge(first, inside), second
    thick = any(getattr(scan, "slices", None) is not None for scan in (reference, image))
    obj, other = (_root_of(scan) if thick else first_mode(scan.obj) for scan in (reference, image))
    moved = regridded(image, reference.origin, reference.pixel_size, obj.shape, other)
    first, second, inside = checked_pair(obj, moved, mask)
    for scan in (reference, image):
        centres_px = (outline(scan) - reference.origin) / reference.pixel_size
        inside = inside & scanned_area(centres_px, obj.shape)
    if not inside.any():
        raise InputError("The two scans share no area. Check that they have one geometry.")
    size, root = float(np.mean(reference.pixel_size)), ROOT if thick else 1
    return Judge(first, inside, size, root, centres_px), second


def _root_of(scan: Any) -> NDArray:
    obj, slices = first_mode(scan.obj), getattr(scan, "slices", None)
    inside = scanned_area((outline(scan) - scan.origin) / scan.pixel_size, obj.shape)
    return weak_root(obj if slices is None else slices, inside)
