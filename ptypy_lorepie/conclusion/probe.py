"""What a finished probe tells about the microscope."""

import numpy as np
from numpy.typing import NDArray

from ..calibration.wavefront import fit_wavefront
from ..findings import Finding
from ..findings import run as say
from ..model import aberrations, coherence
from ..model.instrument import Instrument
from ..model.scan import FarField, Scan
from ..preparation.probe import far_field

_IDLE_MODE = 0.03
"""Extra modes start with 2% each, and noise keeps some of that in them."""
_OBJECT_SHARE = 2.0
"""The solver's error holds for a known object. One that is fitted too takes up some of a change."""
_SCALE_ERROR = 0.01
"""Relative. The terms go with a power of the disc's radius, which is a little uncertain."""


def probe_findings(scan: Scan, report: dict[str, float]) -> tuple[dict[str, float], list[Finding]]:
    """Further entries for the method's `report`, and findings."""
    found: dict[str, float] = {}
    findings: list[Finding] = []
    instrument = scan.instrument
    occupancies, mixing = coherence.principal_modes(scan.probe)
    fields = far_field(coherence.mixed(mixing, scan.probe))
    is_far, in_pixels = isinstance(scan.optics, FarField), instrument.geometry.in_pixels
    if is_far and instrument.disc and not in_pixels and "aberration_error_rad" in report:
        error_rad = _OBJECT_SHARE * report["aberration_error_rad"]
        found, findings = _aberrations(fields[0], instrument, error_rad)
    if len(scan.probe) > 1:
        found |= {f"occupancy_{number}": share for number, share in enumerate(occupancies, 1)}
        if is_far and fields.shape[1] == fields.shape[2]:
            found["source_size"] = coherence.source_size_px(fields) * scan.pixel_size
        is_idle = occupancies[1] < _IDLE_MODE
        findings.append(say.probe_modes(occupancies, found.get("source_size"), in_pixels, is_idle))
    return found, findings


def _aberrations(
    field: NDArray, instrument: Instrument, error_rad: float
) -> tuple[dict[str, float], list[Finding]]:
    """The defocus and each significant term: as Krivanek's for the report, and as settings."""
    geometry, disc = instrument.geometry, instrument.disc
    assert disc and geometry.wavelength and geometry.detector_pixel
    semiangle = disc.radius_px * geometry.detector_pixel * instrument.binning
    per_metre = aberrations.radians_per_metre(geometry.wavelength, semiangle)
    terms = fit_wavefront(field, disc, aberrations.stated(geometry) * per_metre, error_rad)
    if terms is None:
        return {}, []
    found = {}
    for name in aberrations.TERMS:
        size, angle = aberrations.polar(terms / per_metre, name)
        if size or name == "C10":
            found[name] = size + 0.0
            if angle is not None:
                found[f"phi{name[1:]}"] = angle
    measured = {"defocus": 0.0} | aberrations.as_settings(terms / per_metre)
    # Cs, if it was fitted, shares a polynomial with the defocus and adds to its error.
    mixing = aberrations.zernikes()[:, : None if "cs" in measured else -1]
    spread = np.hypot(error_rad * np.linalg.norm(mixing, axis=1), _SCALE_ERROR * terms)
    errors = aberrations.size_errors(spread / per_metre)
    # The calibration's error also holds the doubt about the depth at which the specimen scatters.
    errors["defocus"] = max(errors["defocus"], geometry.errors.get("defocus", 0.0))
    return found, [say.probe_aberrations(measured, errors)]
