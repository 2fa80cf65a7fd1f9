"""The resolution on which two independent halves of the frames agree."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..metrics.alignment import levelled
from ..metrics.area import scanned_area
from ..metrics.rings import RingCorrelation, Rings
from ..model.scan import Scan
from ..output.result import HalfSets
from ..parallel.pool import WorkerPool, share_out
from ..preparation import Experiment
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.adaptive.parts import Parts
from ..solver.method import Method
from ..solver.positions import RefiningPositions

_FEWEST_FRAMES, _NARROWEST_AREA_PX = 8, 16
# Unrelated positions exceed this multiple of their mean power at one frequency in 20,000.
_LATTICE_POWER = 10
_CHANCE_DEVIATIONS = 4
_HOW = (
    "Each half had its own probe and an object made with no prior, and the scan's own lattice was "
    "left out. The figure is the data's, whichever method made the image."
)


def measure_resolution(
    experiment: Experiment,
    settings: Settings,
    pool: WorkerPool,
    on_sweep: Callable[[Scan, int], object] | None = None,
) -> HalfSets:
    """Every rank calls this, and gets the same curve."""
    used = np.setdiff1d(np.arange(len(experiment.positions)), experiment.left_out)
    centres = experiment.centres_px[used]
    if len(used) < _FEWEST_FRAMES or _narrowest_extent(centres) < _NARROWEST_AREA_PX:
        nothing = np.zeros(0)
        return HalfSets(nothing, nothing, nothing, None, ("The scan is too small to halve.",))
    settings = settings.for_method()
    first, second = (
        _reconstruct(
            experiment.subset(used[half]), settings, settings.seed + number, pool, on_sweep
        )
        for number, half in enumerate(split(centres, np.random.default_rng(settings.seed)))
    )
    rings = _correlate(first, second, centres)
    period = rings.resolution_px if _beyond_chance(rings) else None
    return HalfSets(
        rings.frequency / experiment.pixel_size,
        rings.correlation,
        rings.half_bit,
        None if period is None else period * experiment.pixel_size,
        (_HOW,),
    )


def split(centres: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Deal out each pair of neighbours at random: both halves cover the scan, in no pattern."""
    order = np.concatenate(share_out(centres, len(centres)))
    pairs = rng.permuted(order[: len(order) // 2 * 2].reshape(-1, 2), axis=1)
    return pairs[:, 0], pairs[:, 1]


def _reconstruct(
    half: Experiment,
    settings: Settings,
    seed: int,
    pool: WorkerPool,
    on_sweep: Callable[[Scan, int], object] | None,
) -> NDArray:
    """Find the half's own probe with the prior's help, then make its object anew without it."""
    scan, sweeps = half.start(), count()

    def errors_of(method: Method) -> Iterator[float]:
        scan.obj[:] = 1  # A given start object would agree with itself.
        for index in range(settings.value("iterations")):
            (errors,) = method.sweep([scan], pool, index)
            if on_sweep is not None:
                on_sweep(scan, next(sweeps))
            total, frames = pool.sum(np.array([errors[:, 0].sum(), len(errors)]))
            yield total / frames
            if method.finished:
                return

    guided: Method = Adaptive(seed, hold_out=False)
    if settings.refine_positions:
        guided = RefiningPositions(guided, scan.centres_px.copy())
    *_, noise_level = errors_of(guided)
    for error in errors_of(
        Adaptive(seed, hold_out=False, update_probe=False, parts=Parts(None, transfer=False))
    ):
        if error <= noise_level:  # To fit any better would be to fit noise.
            break
    return scan.obj[0]


def _correlate(first: NDArray, second: NDArray, centres: NDArray) -> RingCorrelation:
    area = scanned_area(centres, first.shape)
    box = ndimage.find_objects(area.astype(np.int8))[0]
    inside = area[box]
    off_lattice = ~_lattice(centres, inside.shape)
    # Both grew from one probe on one grid. To search for a shift would be to search for agreement.
    phases = (np.angle(levelled(obj[box], inside)) * inside for obj in (first, second))
    return Rings(inside).correlate(
        *(fft.ifft2(fft.fft2(each) * off_lattice).real for each in phases)
    )


def _lattice(centres: NDArray, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The frequencies at which an error of the probe, repeated at every position, adds up."""
    down, across = (
        np.exp(2j * np.pi * np.outer(fft.fftfreq(side), along)).astype(np.complex64)
        for side, along in zip(shape, centres.T, strict=True)
    )
    peaks = ndimage.binary_dilation(
        fft.fftshift(np.abs(down @ across.T) ** 2 > _LATTICE_POWER * len(centres))
    )
    labels, _ = ndimage.label(peaks)
    labels = fft.ifftshift(labels)
    return (labels > 0) & (labels != labels[0, 0])


def _beyond_chance(rings: RingCorrelation) -> bool:
    """Whether any ring agrees better than one among dozens does by luck."""
    # The half-bit curve of van Heel and Schatz, solved for the root of the number of terms.
    root = (1.9102 - 0.9102 * rings.half_bit) / (1.2071 * rings.half_bit - 0.2071)
    return bool((rings.correlation * root * 2**0.5 > _CHANCE_DEVIATIONS).any())


def _narrowest_extent(centres: NDArray) -> float:
    about_middle = centres - centres.mean(axis=0)
    return float(
        np.ptp(about_middle @ np.linalg.eigh(about_middle.T @ about_middle)[1], axis=0).min()
    )
