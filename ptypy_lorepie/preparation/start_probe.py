"""The probe that a run starts from: made from the frames, or fitted from the user's."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..cleaning.frames import CleanFrames
from ..errors import InputError
from ..findings import Finding, flag
from ..findings import preparation as say
from ..model import aberrations, coherence
from ..model.geometry import Geometry
from ..readers import FrameSource
from ..readers.waves import Wave
from ..settings import Settings
from . import initial_guess, probe, vacuum

_MODE_COUNTS = (3, 6, 10)
"""Each ends an order of the source's modes, so that the blur is the same in all directions."""
_ENOUGH_POWER = 0.9


def start_probe(
    probe_guess: Wave | None,
    cleaned: CleanFrames,
    geometry: Geometry,
    pixel_size: float,
    settings: Settings,
    source: FrameSource,
) -> tuple[NDArray[np.complex64], float, list[Finding]]:
    """The probe, its diameter, and what was done to it."""
    mean = cleaned.mean_frame
    findings: list[Finding] = []
    if geometry.in_pixels and (settings.source_size or aberrations.stated(geometry)[3:].any()):
        raise InputError(
            "A source size or an aberration is a length, but this scan has no scale. Give "
            f"{flag('energy')} and {flag('detector_pixel')} too."
        )
    if probe_guess is None:
        first = _first_geometry(geometry, settings, findings)
        aperture = mean
        if counts := initial_guess.checked_wave(settings.probe, "probe"):
            pattern = counts.values.real.mean(axis=0)
            aperture = vacuum.aperture_from(pattern, cleaned, source.frame_shape)
        axis = cleaned.axis_px
        wave = probe.probe_from_frames(aperture, cleaned.disc, axis, first, settings.bin)
    else:
        wave = initial_guess.fitted_probe(
            probe_guess, source.frame_shape, mean, settings.bin, pixel_size
        )
        # An object that comes with the probe has the opposite tilt.
        if settings.object is None:
            wave = probe.finely_aligned(wave, mean, findings)
    if geometry.wavelength and geometry.semiangle and geometry.defocus is not None:
        diameter = physics.probe_diameter(geometry.wavelength, geometry.semiangle, geometry.defocus)
    else:
        diameter = probe.diameter_px(wave) * pixel_size
    if settings.source_size:
        wave = _from_source(wave, settings.source_size / pixel_size, settings.probe_modes, findings)
    wave = probe.with_modes(wave, settings.probe_modes or len(wave))
    return probe.scaled_to_counts(wave, mean, cleaned.mask), diameter, findings


def _first_geometry(geometry: Geometry, settings: Settings, findings: list[Finding]) -> Geometry:
    """From a defocus that is many radians off, no refinement would find the way."""
    refined = settings.method == "adaptive" and settings.refine_aberrations is not False
    # A thick specimen shows the defocus of the layer that scatters most.
    if geometry.shown_defocus is None or not refined or settings.thickness:
        return geometry
    findings.append(say.probe_refocused(geometry.shown_defocus))
    return replace(geometry, defocus=geometry.shown_defocus)


def _from_source(
    wave: NDArray, fwhm_px: float, count: int | None, findings: list[Finding]
) -> NDArray:
    """The modes that an incoherent source makes of `wave`'s strongest."""
    if len(wave) > 1:
        findings.append(say.probe_modes_replaced())
    field = probe.far_field(probe.with_modes(wave, 1)[0])
    held = np.cumsum(coherence.source_modes(field, fwhm_px, 1)[1])
    enough = (each for each in _MODE_COUNTS if held[each - 1] > _ENOUGH_POWER)
    count = min(count or next(enough, _MODE_COUNTS[-1]), len(held))
    findings.append(say.source_modes(count, held[count - 1]))
    if held[count - 1] < _ENOUGH_POWER**2:
        findings.append(say.too_few_source_modes(count))
    return probe.from_far_field(coherence.source_modes(field, fwhm_px, count)[0])
