"""What a finished probe tells about the microscope."""

import dataclasses

from numpy.typing import NDArray

from .. import units
from ..calibration.wavefront import fit_wavefront
from ..model import aberrations, coherence
from ..preparation import Experiment
from ..preparation.probe import far_field
from ..settings import Settings

_IDLE_MODE = 0.03
"""Extra modes start with 2% each, and noise keeps some of that in them."""
_OBJECT_SHARE = 2.0
"""The solver's error holds for a known object. One that is fitted too takes up some of a change."""


@dataclasses.dataclass
class Messages:
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def probe_findings(
    probe: NDArray, experiment: Experiment, settings: Settings, report: dict[str, float]
) -> tuple[dict[str, float], Messages]:
    """Entries for the result's report, and lines for its user. `report` is the method's."""
    found: dict[str, float] = {}
    messages, geometry = Messages(), experiment.geometry
    occupancies, mixing = coherence.principal_modes(probe)
    fields = far_field(coherence.mixed(mixing, probe))
    far = geometry.focus_distance is None
    if far and experiment.disc and not geometry.in_pixels and "aberration_error_rad" in report:
        error = _OBJECT_SHARE * report["aberration_error_rad"]
        found |= _aberrations(fields[0], experiment, error, messages)
    if len(probe) > 1:
        found |= {f"occupancy_{number}": share for number, share in enumerate(occupancies, 1)}
        line = f"The probe's modes hold {', '.join(f'{share:.1%}' for share in occupancies)}"
        if far:
            found["source_size"] = size = coherence.source_size_px(fields) * experiment.pixel_size
            shown = f"{size:.2g} pixels" if geometry.in_pixels else units.show_length(size, 2)
            line += f", as from a source of at least {shown} (FWHM)"
        if occupancies[1] < _IDLE_MODE:
            line += ". So little in the extra ones is no sign of partial coherence"
        messages.notes.append(f"{line}.")
    if "incoherence" in report:
        messages.warnings.append(
            "The frames are blurred over the scan, as by an incoherent source or vibration, which "
            "weakens and blurs the phase. Give --source-size. If it is unknown, try "
            "--probe-modes 4, though on a weak specimen or at a low dose that gains little. "
            "A thick specimen of heavy atoms can look the same: for that, give --thickness."
        )
    return found, messages


def _shown(length: float) -> str:
    return units.show(length, "mm") if abs(length) >= 1e-3 else units.show_length(length, 3)


def _aberrations(
    field: NDArray, experiment: Experiment, error: float, messages: Messages
) -> dict[str, float]:
    geometry, disc = experiment.geometry, experiment.disc
    assert disc and geometry.wavelength and geometry.detector_pixel
    semiangle = disc.radius_px * geometry.detector_pixel * experiment.binning
    per_metre = aberrations.radians_per_metre(geometry.wavelength, semiangle)
    start = aberrations.stated(geometry) * per_metre
    terms = fit_wavefront(field, disc, start, error)
    if terms is None:
        return {}
    found, words = {}, []
    for name in aberrations.TERMS:
        size, angle = aberrations.polar(terms / per_metre, name)
        if size or name == "C10":
            found[name] = size + 0.0
            words.append(f"{name} {_shown(size + 0.0)}")
            if angle is not None:
                found[f"phi{name[1:]}"] = angle
                words[-1] += f" at {units.show_degrees(angle)}"
    others = "; no other is significant" * (len(words) < len(aberrations.TERMS))
    messages.notes.append(f"The probe's aberrations (C10 is -defocus): {', '.join(words)}{others}.")
    return found
