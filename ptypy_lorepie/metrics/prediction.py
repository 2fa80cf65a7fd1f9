"""Score a result on frames that it has not seen."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ..compat.results import instrument_of
from ..errors import InputError
from ..model.forward import ForwardModel
from ..model.instrument import Estimate
from ..model.scan import FarField, NearField, Scan
from ..parallel.pool import WorkerPool
from ..solver import validation
from ..solver.departures import binned

_FEWEST_FRAMES = 3


def validate(
    result: Any, frames: ArrayLike, positions: ArrayLike, *, mask: ArrayLike | None = None
) -> validation.Validation:
    """How well a `Result` predicts `frames`, which it must not have been made from.

    `frames` are (frame, row, column), as the detector gave them: they are centred, cropped and
    binned like the run's. `positions` are their probe centres, (frame, 2), in the metres and axes
    of `result.positions`. `mask` is True where a detector pixel counts. The prediction has
    the run's slices, blur, descan and offset, but any dark and gain must be corrected already.
    """
    counts, places = np.asarray(frames), np.asarray(positions, float)
    if counts.ndim != 3 or len(counts) < _FEWEST_FRAMES or places.shape != (len(counts), 2):
        raise InputError(
            f"Give {_FEWEST_FRAMES} or more frames as (frame, row, column) and their positions "
            f"as (frame, 2), not {counts.shape} and {places.shape}."
        )
    known = _known(result)
    _refuse_unknown_corrections(known, mask)
    if offset := known.get("detector_offset"):
        counts = np.subtract(counts, offset, dtype=np.float32)
    good = np.ones(counts.shape[1:], bool) if mask is None else np.asarray(mask, bool)
    if good.shape != counts.shape[1:]:
        raise InputError(f"The mask is {good.shape}, but the frames are {counts.shape[1:]}.")
    mean = np.where(good, counts.mean(axis=0, dtype=float), 0)
    if not (np.isfinite(mean).all() and np.isfinite(places).all()):
        raise InputError("The frames or positions hold NaN or infinite values. Mask or drop them.")

    optics: FarField | NearField = FarField.centred(result.probe.shape)
    if distance := known.get("fresnel_distance"):
        optics = NearField(known["wavelength"] * distance / result.pixel_size**2)
    centres = (places - result.origin) / result.pixel_size
    obj = result.obj[None] if result.slices is None else result.slices
    instrument = result._instrument or instrument_of(result, np.where(good, counts, 0), places)
    # These are public, so a script may have replaced them.
    instrument = instrument.copy(
        slices=Estimate(len(obj), "given"),
        thickness=Estimate(len(obj) * (result.slice_thickness or 0), "given"),
        blur_px=Estimate(result.report.get("blur_px", 0.0), "given"),
    )
    scan = Scan([], centres, result.probe, obj, optics, instrument=instrument)
    scan.origin, scan.pixel_size = result.origin, result.pixel_size
    corners = scan.corners()
    if corners.min() < 0 or (corners + result.probe.shape[-2:] > result.obj.shape).any():
        raise InputError(
            "Some positions lie outside the result's scan. Give them in the metres and axes of "
            "result.positions, and leave out those beyond its edge."
        )
    if isinstance(optics, NearField) and optics.distance_px2 < 0:
        # The image has passed through the focus, and the run turned it upright.
        counts, good, mean = (np.flip(each, (-2, -1)) for each in (counts, good, mean))
    moved_px = scan.descan_px(corners).mean(axis=0)
    vacuum = ForwardModel(optics).frame(result.probe, np.ones_like(result.probe[:1]), moved_px)
    framing = _Framing(mean, vacuum, instrument.binning)
    scan.frames = [framing.apply(np.where(good, frame, 0)) for frame in counts]
    scan.masks = framing.apply(good) == framing.binning**2
    return validation.validate(scan, WorkerPool())


def _refuse_unknown_corrections(geometry: dict[str, Any], mask: ArrayLike | None) -> None:
    if geometry.get("detector_stretch", 1) != 1:
        raise InputError(
            "This result's frames were resampled for a detector_stretch, which validate cannot "
            "repeat. Use result.validation."
        )
    if geometry.get("shadowed_pixels") and mask is None:
        raise InputError("This result's run masked a shadow. Give a mask that is False there.")


def _known(result: Any) -> dict[str, Any]:
    """The result's `geometry`, which a run in Ptypy has stored only in its instrument."""
    if (instrument := result._instrument) is None:
        return result.geometry
    corrections = {name: each.value for name, each in instrument.corrections.items()}
    return corrections | {"wavelength": instrument.geometry.wavelength} | result.geometry


class _Framing:
    """Moves the `mean` frame onto the model's `vacuum` frame by whole pixels, crops and bins."""

    def __init__(self, mean: NDArray, vacuum: NDArray, binning: int) -> None:
        self.binning, self._binned_shape = binning, vacuum.shape
        model = np.kron(vacuum, np.ones((binning, binning)))
        self._shape = np.maximum(mean.shape, model.shape)
        # Less their levels, since a near-field beam goes on beyond the detector's edge.
        ours, theirs = (fft.rfft2(each - each.mean(), self._shape) for each in (model, mean))
        cross = ours * theirs.conj()
        match = fft.irfft2(cross, self._shape)
        self._shift = np.unravel_index(match.argmax(), match.shape)

    def apply(self, frame: NDArray) -> NDArray:
        padded = np.pad(frame, [(0, more) for more in self._shape - frame.shape])
        rows, columns = np.multiply(self._binned_shape, self.binning)
        moved = np.roll(padded, self._shift, (0, 1))[:rows, :columns]
        return binned(moved, self.binning)
