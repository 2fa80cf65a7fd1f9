"""What the likelihood adds to every frame: a background, and the offset that steadies it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

from ...model.instrument import Estimate, Instrument
from ...model.prediction import predict
from ...model.scan import Scan
from ..aperture import DARK, brightness
from ..noise_model import NoiseModel
from ..schedule import REFRESH, START
from .term import Look, Term

_DOUBT = 3
"""In standard errors."""
_HALO_WIDTHS = (0.3, 0.6, 1.2)
"""Of the disc's radius. What is scattered less far hardly leaves the disc, and cannot be seen."""
_RIM_PX = 2
_LEAST_HALO = 0.02
"""Of the counts. Less may be the specimen's own scattering, which the object has yet to show."""
_MOST_UNDER_THE_DISC = 0.8


class PoissonOffset(Term):
    """`Detector.offset`."""

    name, when = "poisson_offset", (START, REFRESH)

    def fit(self, look: Look) -> None:
        instrument = look.scan.instrument
        offset = look.noise.offset(look.noise.dispersion(instrument))
        # What is left of the read-out noise in a dark pixel must not pass for rare electrons.
        if read_noise := instrument.corrections.get("read_noise"):
            offset += read_noise.value * instrument.binning
        instrument.measured(self.name, offset)

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        # Released programs read the figure as "gain", which elsewhere means the flat field.
        return dict.fromkeys(("counts_per_electron", "gain"), noise.dispersion(instrument))


class Background(Term):
    """Counts that reach every frame without interfering: inelastic scattering, and any offset."""

    name, setting, when = "background", "background", (REFRESH,)

    def dark_field(self, scan: Scan) -> NDArray[np.bool_] | None:
        """The pixels that show the background, if it is to be fitted and there are any."""
        bright = brightness(scan) if self.is_open(scan) else None
        return None if bright is None or bright.min() >= DARK else bright < DARK

    def fit(self, look: Look) -> None:
        if (dark := self.dark_field(look.scan)) is not None:
            some = look.scan.at(look.corners)
            some.instrument = some.instrument.without(self.name)
            frames = predict(some)
            found = _background(look.noise.mean, look.noise.valid, frames, dark)
            left = np.maximum(look.noise.mean - found, 0) * ~dark
            look.scan.instrument.measured(self.name, found + _lost(look.scan.instrument) * left)

    def rebinned(self, estimate: Estimate, factor: float) -> Estimate:
        """The frames are cropped too, so it has to be fitted anew."""
        return replace(estimate, value=None)

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        counts = instrument.value(self.name)
        share = 0.0 if counts is None else counts.sum() / (noise.mean.sum() or 1)
        lost = _lost(instrument)
        return {"background_fraction": max(float(share) - lost, 0) / (1 - lost)}


def _lost(instrument: Instrument) -> float:
    """The share of the disc that no longer varies, once its read-out noise has been cut."""
    lost = instrument.corrections.get("contrast_lost_to_noise")
    return min(lost.value, _MOST_UNDER_THE_DISC) if lost else 0.0


def _background(mean: NDArray, valid: NDArray, frames: NDArray, dark: NDArray) -> NDArray:
    """What the model's `frames` lack of the `mean` frame, where the probe alone is `dark`.

    Under the disc the probe would take it up, and the phase would come out too weak. There it is
    continued as the blurred copies of the disc, and the constant, that best give it outside.
    """
    lacking = mean - frames.mean(axis=0)
    # The frames are few, and what their mean lacks by chance is no background.
    outside = np.maximum(lacking - _DOUBT * frames.std(axis=0) / len(frames) ** 0.5, 0)
    seen = ndimage.binary_erosion(dark, iterations=_RIM_PX, border_value=1) & (valid > 0)
    if not seen.any() or dark.all():
        return outside * dark
    spectrum, radius = fft.rfft2(~dark), np.sqrt(np.sum(~dark) / np.pi)
    halos = [
        fft.irfft2(ndimage.fourier_gaussian(spectrum, width * radius, mean.shape[1]), mean.shape)
        for width in _HALO_WIDTHS
    ]
    shapes = np.array([*halos, np.ones(mean.shape)])
    inside = np.tensordot(optimize.nnls(shapes[:, seen].T, lacking[seen])[0], shapes, 1)
    inside = np.minimum(inside, _MOST_UNDER_THE_DISC * mean)
    if inside.sum() < _LEAST_HALO * mean.sum():
        return outside * dark
    # Beside the rim the frames differ most, and the probe would grow into any gap left there.
    near = ~ndimage.binary_erosion(dark, iterations=2 * _RIM_PX, border_value=1)
    return np.where(dark, np.maximum(outside, inside * near), inside)
