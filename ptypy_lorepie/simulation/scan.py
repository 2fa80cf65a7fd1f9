"""The public simulator: a specimen, optics and a dose give a 4D-STEM scan and its truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from .. import physics, units
from ..errors import InputError
from ..settings import values
from . import detector, optics, sample
from .motion import Motion
from .parsers import PARSERS
from .scattering import Passage, stretch_matrix

_TAKEN_AS_GIVEN = ("specimen", "noise", "vacancy", "shadows", "dark", "gain")
_MOST_TILT = 0.2
"""In radians. The propagation holds only for small angles."""


@dataclass(frozen=True)
class Simulation:
    """A simulated scan and its truth. Lengths are in metres, in (row, column) order."""

    frames: NDArray = field(repr=False)
    """Counts, (slow, fast, row, column), with zero frequency at `shape // 2`."""
    obj: NDArray[np.complex64] = field(repr=False)
    """The true transmission, (row, column). Under a tilt, it is projected along the columns."""
    probe: NDArray[np.complex64] = field(repr=False)
    """The true probe, (row, column). Its summed intensity is the electrons sent to each frame."""
    positions: NDArray[np.float64] = field(repr=False)
    """The true probe centres, (frame, 2), in scan order."""
    pixel_size: float
    """The side of an object pixel."""
    origin: NDArray[np.float64]
    """Where the object's pixel (0, 0) is."""
    settings: dict[str, Any]
    """The stated geometry, for `reconstruct(simulation.frames, **simulation.settings)`."""
    vacancy: NDArray[np.float64] | None = None
    """Where the crystal's missing atom would be."""
    slices: NDArray[np.complex64] | None = field(default=None, repr=False)
    """A thick specimen's (slice, row, column), in the beam's order. `obj` is their product.
    They are given upright, without any tilt."""
    slice_thickness: float | None = None
    """The distance from one slice to the next."""


def simulate(
    *,
    specimen: str | NDArray = "particles",
    scan_shape: tuple[int, int] = (64, 64),
    frame_size: int = 128,
    every: int = 1,
    fluence: str | None = None,
    noise: bool = True,
    seed: int = 0,
    energy: str = "300keV",
    semiangle: str | None = None,
    step: str | None = None,
    detector_pixel: str | None = None,
    defocus: str | None = None,
    astigmatism: str = "0nm",
    astigmatism_angle: str = "0deg",
    rotation: str = "0deg",
    transpose: bool = False,
    vacancy: bool = False,
    thickness: str | None = None,
    coma: str | None = None,
    coma_angle: str | None = None,
    trefoil: str | None = None,
    trefoil_angle: str | None = None,
    cs: str | None = None,
    source_size: str | None = None,
    descan: Sequence[float] | str | None = None,
    detector_stretch: float | None = None,
    detector_stretch_angle: str | None = None,
    background: float = 0.0,
    shadows: bool | NDArray = False,
    detector_blur: float = 0.0,
    gain: NDArray | None = None,
    dark: NDArray | None = None,
    detector_offset: float = 0.0,
    focus_distance: str | None = None,
    xray: bool = False,
    tilt: Sequence[str] | str | None = None,
    drift: Sequence[str] | str | None = None,
    row_offsets: str | None = None,
    jump: Sequence[str] | str | None = None,
    jump_at: float = 0.5,
    position_errors: str | None = None,
    scale_error: float = 0.0,
) -> Simulation:
    """Simulate a raster scan, with the probe at true sub-pixel positions.

    `specimen` is "particles", "film", "crystal", "empty", or an array on the object's pixels: a
    complex transmission, or a real phase in radians. `vacancy` takes one atom from the crystal.

    Optics left unset are the LoRePIE paper's (1.034mrad, 3.125nm, 13um, 22.8e/A2), or for the
    crystal a focused probe's (21mrad, 0.4A, 0nm, 10000e/A2). The disc fills half of the frame.
    Frames under 128 pixels cannot hold the paper's probe, so there the default step and defocus,
    and the particles, shrink in proportion.

    `scan_shape`, `step` and `fluence` describe the full raster. `every=n` makes only
    `frames[::n, ::n]` of it. `noise=False` gives the expected counts, not Poisson draws.

    The keywords from `thickness` on add flaws, which `Simulation.settings` does not state.
    With a `thickness`, `specimen` may be (layer, row, column). `background` is the share of
    electrons that scatter inelastically. `shadows` is True for a beam stop, or an array that is
    True in the shadow. `focus_distance` gives a near-field scan under a speckled beam.

    `tilt`, `drift` and `jump` are (y, x) in the detector's axes, like "8mrad,6mrad" or "2A,3A".
    A column lies at `tilt * z` at the depth z below the mid-plane. `drift` grows steadily from the
    first frame to the last, and `jump` comes after the share `jump_at` of the frames.
    `row_offsets` and `position_errors` are deviations along each axis, drawn for each row and for
    each frame. `scale_error=0.1` states a semi-angle and a detector pixel that are 10% too large.
    """
    arguments = dict(locals())
    given = {
        key: PARSERS[key](value, key)
        for key, value in arguments.items()
        if value is not None and key not in _TAKEN_AS_GIVEN
    }
    name = values.one_of(*sample.NAMES)(specimen, "specimen") if isinstance(specimen, str) else None
    if vacancy and name != "crystal":
        raise InputError("Only a crystal can have a vacancy. Add specimen='crystal'.")
    scan_shape, every, side, seed = (
        given[k] for k in ("scan_shape", "every", "frame_size", "seed")
    )
    camera = _detector(given, shadows, gain, dark)
    convert = physics.photon_wavelength if given["xray"] else physics.electron_wavelength
    build = optics.near_field if "focus_distance" in given else optics.far_field
    beam = build(given, convert(given["energy"]), side, name == "crystal")
    pixel_size, window = beam.pixel_size, beam.modes.shape[-1]
    depth = given.get("thickness", 0.0)
    depth_px2 = beam.wavelength * depth / pixel_size**2
    lean_px = _lean_px(given.get("tilt", (0.0, 0.0)), depth / pixel_size, window)
    count = sample.slice_count(specimen, depth_px2, math.hypot(*lean_px))
    motion = Motion(
        **{each.name: given[each.name] for each in fields(Motion) if each.name in given}
    )

    kept_count = math.prod(math.ceil(length / every) for length in scan_shape)
    object_side = (math.hypot(*scan_shape) * beam.step + 2 * motion.reach) / pixel_size + window
    whole = noise and camera.gain is None and camera.dark is None
    _check_memory(kept_count * side**2 * (2 if whole else 4) + (56 + 8 * count) * object_side**2)
    raster = np.moveaxis(np.indices(scan_shape), 0, -1)
    nominal = physics.raster_positions(raster, beam.step, given["rotation"], given["transpose"])
    positions = nominal + motion.moves(scan_shape, seed)
    grid = sample.grid_under(nominal.reshape(-1, 2), positions.reshape(-1, 2), pixel_size, window)
    if name is None:
        truth = sample.placed(np.asarray(specimen), grid, positions.reshape(-1, 2))
    else:
        sizes = beam.particle_scale, beam.magnification
        truth = sample.built_in(name, grid, seed, *sizes, vacancy, depth)
    slices = truth.slices(count)

    kept = raster[::every, ::every]
    positions = positions[::every, ::every].reshape(-1, 2)
    # A seed for each frame keeps its noise the same whichever others are made.
    seeds = np.insert(kept.reshape(-1, 2) + 1, 0, seed, axis=1) if noise else None
    oval = given.get("detector_stretch", 1), given.get("detector_stretch_angle", 0.0)
    passage = Passage(
        beam.modes, slices, depth_px2 / count, lean_px / count, beam.near_px2, stretch_matrix(*oval)
    )
    descan_px = _descan_px(given.get("descan", False), kept.reshape(-1, 2), scan_shape)
    frames = camera.record(passage, (positions - truth.origin) / pixel_size, descan_px, seeds)
    settings = {
        "energy": units.show(given["energy"], "keV", 12),
        **({"xray": True} if given["xray"] else {}),
        "step": units.show(beam.step * every, "nm", 12),
        **beam.settings,
        "rotation": units.show(given["rotation"], "deg", 12),
        "transpose": given["transpose"],
    }
    return Simulation(
        frames=frames.reshape(*kept.shape[:2], side, side),
        obj=slices.prod(axis=0),
        probe=beam.probe,
        positions=positions,
        pixel_size=pixel_size,
        origin=truth.origin,
        settings=settings,
        vacancy=truth.vacancy,
        slices=slices if depth else None,
        slice_thickness=depth / count if depth else None,
    )


def _detector(given: dict[str, Any], shadows: Any, gain: Any, dark: Any) -> detector.Detector:
    side = given["frame_size"]
    if given["background"] >= 1:
        raise InputError("background is a share of the electrons, under 1, like 0.2.")
    if not np.ndim(shadows):
        shadows = detector.beam_stop(side) if values.switch(shadows or False, "shadows") else None
    shadow = detector.pattern(shadows, "shadows", side)
    gain, dark = detector.pattern(gain, "gain", side), detector.pattern(dark, "dark", side)
    if offset := given["detector_offset"]:
        dark = np.full((side, side), offset) + (0 if dark is None else dark)
    return detector.Detector(side, given["background"], shadow, given["detector_blur"], gain, dark)


def _lean_px(tilt: tuple[float, float], depth_px: float, window: int) -> NDArray:
    """How far (y, x) a column's bottom lies from its top."""
    angle = math.hypot(*tilt)
    if angle and not depth_px:
        raise InputError("A tilt needs a thickness, like '20nm'.")
    if angle > _MOST_TILT:
        raise InputError(
            f"A tilt of {units.show(angle, 'mrad')} is no small angle. "
            f"Keep it under {units.show(_MOST_TILT, 'mrad')}."
        )
    if angle * depth_px > window / 2:
        raise InputError(
            f"The columns would lean by {angle * depth_px:.3g} pixels in a frame of {window}. "
            "Lower tilt, thickness or detector_pixel."
        )
    return np.array(tilt) * depth_px


def _descan_px(descan: Any, indices: NDArray, scan_shape: tuple[int, int]) -> NDArray:
    """How far (y, x) the disc lies from the axis in each frame: zero in the scan's middle."""
    if descan is True:
        raise InputError("Give descan as four numbers of pixels, like (2, 0, 0, 1.5).")
    last = np.array(scan_shape) - 1
    return (indices - last / 2) / np.maximum(last, 1) @ np.reshape(descan or np.zeros(4), (2, 2))


def _check_memory(needed: float) -> None:
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"This simulation needs about {needed / 1e9:.3g} GB and {free / 1e9:.3g} GB are free. "
            "Lower scan_shape, frame_size, step, thickness or the probe's drift and errors."
        )
