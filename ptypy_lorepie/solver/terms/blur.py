"""The detector's blur and the fringes at the disc's rim, and what they change in the probe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from ...model.forward import MOST_BLUR_PX, blur_taps
from ...model.gradients import NEITHER_HALF
from ...model.instrument import Estimate, Instrument
from ...model.scan import FarField, Scan
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from .. import aperture
from ..gradient_pass import gradient_pass, rounded_shifts
from ..noise_model import NoiseModel
from ..schedule import RESIDUAL_SWEEPS, START
from ..selection import all_corners, central_part, distinct
from .rim import LEAST_BLUR_PX, RimFit
from .term import SAMPLE_FRAMES, Look, Term

_LEAST_FRINGE_SHARE = 0.15
"""A probe that has their phase already, such as an earlier result's, asks for none."""
_LEAST_SHARED = 0.1


class Blur(Term):
    """`Scan.blur_px`. Given or measured, it is taken out of a probe made from blurred frames."""

    name, setting, when = "blur_px", "detector_blur", (START,)

    def given(self, settings: Mapping[str, Any], binning: int) -> Estimate | None:
        blur = settings.get(self.setting)
        return None if blur is None else Estimate(blur / binning, "given")

    def is_open(self, scan: Scan) -> bool:
        if scan.instrument.is_given(self.name):
            return scan.blur_px > 0
        return not scan.blur_px  # One that has been measured is out of the probe already.

    def fit(self, look: Look) -> None:
        scan, noise, pool = look.scan, look.noise, look.pool
        fit = RimFit.of(scan, noise, distinct(all_corners(scan, pool)))
        if fit is None:
            return
        rim = fit.best(scan.blur_px or None)
        if not scan.blur_px:
            # A source washes such fringes out too, so the rim only bounds the detector's part.
            if rim.fringes.size:
                shared = _blur_of_the_noise(central_part(scan, pool, SAMPLE_FRAMES), noise, pool)
                rim = fit.best(shared) if 0 < shared < rim.blur_px else rim
            scan.instrument.measured(self.name, rim.blur_px)
        if look.probes and (rim.blur_px >= LEAST_BLUR_PX or rim.fringes.size):
            _sharpen(scan, fit.deconvolved(rim))
            noise.fringes = rim.fringes

    def rebinned(self, estimate: Estimate, factor: float) -> Estimate:
        """Binning adds a blur of its own. One that is said to be none stays none."""
        if factor == 1 or not estimate.value:
            return estimate
        variance = (_variance(estimate.value) + (factor**2 - 1) / 12) / factor**2
        return replace(estimate, value=_blur_of(variance))

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        return {self.name: instrument.value(self.name, 0.0)}


class Fringes(Term):
    """Gives the probe the phase of the rim's fringes, with the sign, or none, that fits best."""

    name, when = "fringes", RESIDUAL_SWEEPS

    def fit(self, look: Look) -> None:
        if not look.noise.fringes.size:
            return
        some = central_part(look.scan, look.pool, SAMPLE_FRAMES, look.fitted)
        assert isinstance(some.optics, FarField)
        path, halves = some.optics.propagator(), np.full(len(some.frames), NEITHER_HALF)
        shifts, factor = rounded_shifts(some.shifts_px()), phasor(look.noise.fringes)
        look.noise.fringes = np.zeros(0)

        def misfit(phase: NDArray | float) -> float:
            turned = replace(some, probe=path.backward(path.forward(some.probe) * phase))
            return gradient_pass(turned, look.pool, halves, shifts)[1][:, 2].sum()

        none, plus, minus = look.pool.sum(
            np.array([misfit(f) for f in (1.0, factor, factor.conj())])
        )
        # The object has made up for a part, so the parabola's vertex lies short of the truth.
        if abs(plus - minus) > 2 * _LEAST_FRINGE_SHARE * (plus + minus - 2 * none):
            likelier = factor if plus < minus else factor.conj()
            for probe in look.probes:
                probe[:] = path.backward(path.forward(probe) * likelier)


def _blur_of_the_noise(some: Scan, noise: NoiseModel, pool: WorkerPool) -> float:
    """The blur that would share one electron's counts between neighbours as `some` frames show.

    The specimen's contrast makes it too large on bright frames. It is 0 where none are shared.
    """
    inside = ndimage.binary_erosion(
        (noise.mean > noise.mean.max() / 2) & (noise.valid == 1), None, 2
    )
    sums = np.zeros(2)
    for frame in some.frames:
        departure = frame - noise.mean
        neighbours = (np.roll(departure, 1, 0) + np.roll(departure, 1, 1)) / 2
        sums += [departure[inside] @ other[inside] for other in (neighbours, departure)]
    shared, own = pool.sum(sums)
    blurs = np.linspace(0.3, MOST_BLUR_PX, 95)
    correlations = [(taps[1:] @ taps[:-1]) / (taps @ taps) for taps in map(blur_taps, blurs)]
    correlation = shared / own if own else 0.0
    return float(np.interp(correlation, correlations, blurs)) * (correlation > _LEAST_SHARED)


def _sharpen(scan: Scan, intensity: NDArray) -> None:
    """Give the probe's far field the shape of this intensity. Its phase and its power stay."""
    assert isinstance(scan.optics, FarField)
    path, now = scan.optics.propagator(), aperture.far_field(scan)
    gain = np.clip(intensity / intensity.sum() * now.sum() / (now + 1e-30), 1e-4, 4)
    gain *= now.sum() / np.sum(now * gain)
    scan.probe[:] = path.backward(path.forward(scan.probe) * np.sqrt(gain, dtype=np.float32))


def _variance(blur_px: float) -> float:
    """Of the model's taps, which under 0.6 pixels is less than the square of the deviation."""
    taps = blur_taps(blur_px)
    return float(taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2)


def _blur_of(variance: float) -> float:
    if variance <= 0:
        return 0.0
    most = MOST_BLUR_PX + 2 * variance**0.5
    return float(optimize.brentq(lambda blur: _variance(blur) - variance, 0, most))
