"""The beam that a file states, and the calibration of a cube's axes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..findings import Finding
from ..findings import readers as found
from ..units import FileKind, unit_of
from .header import Header

# Nobody does ptychography with harder X-rays, or with electrons of so little energy (15 keV).
_HARDEST_XRAY_EV = 120e3
# Microscopes commonly start at 60 kV, and X-ray ptychography stays well below that.
_ELECTRONS_FROM_EV = 59e3
_SQUARE = 1e-2
_FINEST_PITCH = 1e-6
"""No camera has smaller pixels, so a smaller length is one on the specimen."""
HIGHEST_BEAM_EV = 1e7
"""Above any microscope's electrons, and below any storage ring's."""


def positive(value: object, scale: float = 1.0) -> float | None:
    """`value * scale` if that is one positive number. Files put 0, -1 or text for "unknown"."""
    with suppress(TypeError, ValueError):
        number = float(np.asarray(value).item()) * scale
        if 0 < number < math.inf:
            return number
    return None


def electron_beam(energy_ev: float | None, semiangle: float | None = None) -> Header:
    return Header().stating(
        energy_ev=energy_ev, xray=False if energy_ev else None, semiangle=semiangle
    )


def beam_of_energy(photon_ev: float) -> Header:
    """Formats that were made for X-rays keep an electron's energy in the photon's field."""
    return Header().stating(
        energy_ev=photon_ev, xray=True if photon_ev < _ELECTRONS_FROM_EV else None
    )


def beam_of_wavelength(wavelength: float) -> Header:
    """The beam is of X-rays or, where the wave is too short for them, of electrons."""
    photon_ev = physics.photon_energy_ev(wavelength)
    if photon_ev <= _HARDEST_XRAY_EV:
        return Header().stating(energy_ev=photon_ev, xray=True)
    return electron_beam(physics.electron_energy_ev(wavelength))


@dataclass(frozen=True)
class Axis:
    scale: float = 1.0
    unit: str = ""

    @property
    def kind(self) -> FileKind | None:
        """It is None for an axis that is not calibrated."""
        known = unit_of(self.unit)
        return known[0] if known and known[0] != "pixel" and positive(abs(self.scale)) else None

    @property
    def spacing(self) -> float:
        known = unit_of(self.unit)
        return abs(self.scale) * known[1] if known else math.nan


def axis_along(coordinates: NDArray, unit: str) -> Axis:
    """The spacing of coordinates, if it is even."""
    steps = np.diff(coordinates.astype(float))
    if not len(steps) or not np.allclose(steps, steps.mean(), rtol=1e-2, atol=0):
        return Axis()
    return Axis(float(steps.mean()), unit)


def detector_first_by_units(axes: Sequence[Axis]) -> bool | None:
    first, last = (_on_detector(pair) for pair in (axes[:2], axes[-2:]))
    return None if first == last else first


def header_of_axes(
    scan: Sequence[Axis], detector: Sequence[Axis], scan_shape: tuple[int, int] | None
) -> Header:
    """The step and detector pixel that the axes state.

    Programs fill in a scale of 1 where they know none, at times with a unit. So 1 is believed
    only as a step or an angle, and only in a file whose other axes have been calibrated.
    """
    kinds = [axis.kind for axis in scan]
    has_step = kinds == ["length"] * (2 if scan_shape else 1)
    has_pixel = _on_detector(detector)
    step_is_one, pixel_is_one = (all(a.scale == 1 for a in pair) for pair in (scan, detector))
    header = Header()
    if all(axis.kind == "length" and axis.spacing < _FINEST_PITCH for axis in detector or [Axis()]):
        return header.noting(found.frames_are_images())
    for axis in scan:
        if axis.kind in ("angle", "reciprocal"):
            return header.noting(found.scan_axis_is_no_place(axis.unit))
    if backward := [axis for axis in (*scan, *detector) if axis.kind and axis.scale < 0]:
        reversed_axis = found.axis_runs_backward(backward[0].scale, backward[0].unit)
        return header_of_axes(_forward(scan), _forward(detector), scan_shape).noting(reversed_axis)
    if has_step:
        if (step_is_one and (pixel_is_one or not has_pixel)) or scan[0].spacing >= 1e-3:
            header = header.noting(_placeholder("step", scan[0]))
        else:
            header = raster(scan[0].spacing, scan[-1].spacing)
    if not has_pixel:
        return header
    across, is_angle = detector[1].spacing, detector[1].kind == "angle"
    if (pixel_is_one and (step_is_one or not has_step or not is_angle)) or (
        is_angle and across > 0.1
    ):
        return header.noting(_placeholder("detector_pixel", detector[1]))
    if not math.isclose(detector[0].spacing, across, rel_tol=_SQUARE):
        return header.noting(_not_square(*detector))
    if is_angle:
        return header.stating(detector_pixel=across)
    return replace(header, reciprocal_pixel=across)


def camera(distance: float | None, height: float | None, width: float | None) -> Header:
    """A detector at this distance from the specimen, with pixels of this physical size."""
    header = Header(detector_distance=distance).stating(camera_length=distance)
    if height and width and not math.isclose(height, width, rel_tol=_SQUARE):
        return header.noting(_not_square(Axis(height * 1e6, "um"), Axis(width * 1e6, "um")))
    pitch = width or height
    return header.stating(pixel_pitch=pitch, detector_pixel=pitch and distance and pitch / distance)


def raster(slow_step: float, fast_step: float) -> Header:
    is_square = math.isclose(slow_step, fast_step, rel_tol=1e-4)
    return Header().stating(step=fast_step, slow_step=None if is_square else slow_step)


def _forward(axes: Sequence[Axis]) -> list[Axis]:
    return [replace(axis, scale=abs(axis.scale)) for axis in axes]


def _on_detector(pair: Sequence[Axis]) -> bool:
    return [axis.kind for axis in pair] in (["angle"] * 2, ["reciprocal"] * 2)


def _not_square(down: Axis, across: Axis) -> Finding:
    return found.pixels_not_square(down.scale, across.scale, (down.unit, across.unit))


def _placeholder(setting: str, axis: Axis) -> Finding:
    return found.placeholder_scale(setting, axis.scale, axis.unit, {setting: None})
