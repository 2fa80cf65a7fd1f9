"""The public simulator: a specimen, optics and a dose give a 4D-STEM scan and its truth."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from .. import physics, units
from ..errors import InputError
from ..settings import values
from ..settings.schema import OPTIONS
from . import specimens
from .detector import record

SPECIMENS = ("particles", "film", "crystal", "empty")

# The LoRePIE paper's optics. Its overlaps fit 13 um of defocus, not the 1.3 um that it prints.
_PAPER = {"semiangle": 1.034e-3, "step": 3.125e-9, "defocus": 13e-6, "fluence": 22.8e20}
_FOCUSED = {"semiangle": 21e-3, "step": 0.04e-9, "defocus": 0.0, "fluence": 1e24}
_DETECTOR_SPAN_SEMIANGLES = 256 * 16.54e-6 / 1.034e-3
_SMALLEST_FULL_SCALE_FRAME = 128
_ABSORPTION_PER_RADIAN = 0.07
_MOST_COUNTS_PER_FRAME = 4e9


@dataclass(frozen=True)
class Simulation:
    """A simulated scan and its truth. Lengths are in metres, in (row, column) order."""

    frames: NDArray = field(repr=False)
    """Counts, (slow, fast, row, column), with zero frequency at `shape // 2`."""
    obj: NDArray[np.complex64] = field(repr=False)
    """The true transmission, (row, column)."""
    probe: NDArray[np.complex64] = field(repr=False)
    """The true probe, (row, column). Its summed intensity is the electrons sent to each frame."""
    positions: NDArray[np.float64] = field(repr=False)
    """Probe centres, (frame, 2), in scan order."""
    pixel_size: float
    origin: NDArray[np.float64]
    """Where the object's pixel (0, 0) is."""
    settings: dict[str, Any]
    """The geometry, for `reconstruct(simulation.frames, **simulation.settings)`."""
    vacancy: NDArray[np.float64] | None = None
    """Where the crystal's missing atom would be."""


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
) -> Simulation:
    """Simulate a raster scan of a thin specimen, with the probe at true sub-pixel positions.

    `specimen` is "particles", "film", "crystal", "empty", or an array on the object's pixels: a
    complex transmission, or a real phase in radians. `vacancy` takes one atom from the crystal.

    Optics left unset are the LoRePIE paper's (1.034mrad, 3.125nm, 13um, 22.8e/A2), or for the
    crystal a focused probe's (21mrad, 0.4A, 0nm, 10000e/A2). The disc fills half of the frame.
    Frames under 128 pixels cannot hold the paper's probe, so there the default step and defocus,
    and the particles, shrink in proportion.

    `scan_shape`, `step` and `fluence` describe the full raster. `every=n` makes only
    `frames[::n, ::n]` of it. `noise=False` gives the expected counts, not Poisson draws.
    """
    name = values.one_of(*SPECIMENS)(specimen, "specimen") if isinstance(specimen, str) else None
    if vacancy and name != "crystal":
        raise InputError("Only a crystal can have a vacancy. Add specimen='crystal'.")
    scan_shape, every = _parsed("scan_shape", scan_shape), _parsed("every", every)
    frame_size, seed = values.whole_number(8)(frame_size, "frame_size"), _parsed("seed", seed)
    scale = 1.0 if name == "crystal" else min(1.0, frame_size / _SMALLEST_FULL_SCALE_FRAME)
    usual = _FOCUSED if name == "crystal" else _PAPER
    energy_ev = _parsed("energy", energy)
    alpha = _parsed("semiangle", semiangle, usual["semiangle"])
    pitch = _parsed("step", step, usual["step"] * scale)
    fitting_pixel = alpha * _DETECTOR_SPAN_SEMIANGLES / frame_size
    pixel_angle = _parsed("detector_pixel", detector_pixel, fitting_pixel)
    focus = _parsed("defocus", defocus, usual["defocus"] * scale)
    twofold = _parsed("astigmatism", astigmatism)
    twofold_angle = _parsed("astigmatism_angle", astigmatism_angle)
    turn, transpose = _parsed("rotation", rotation), _parsed("transpose", transpose)
    counts = (usual["fluence"] if fluence is None else units.parse_fluence(fluence)) * pitch**2
    if counts > _MOST_COUNTS_PER_FRAME:
        raise InputError(f"That is {counts:.3g} electrons a frame. Lower the fluence or the step.")

    wavelength = physics.electron_wavelength(energy_ev)
    pixel_size = physics.object_pixel(wavelength, pixel_angle, frame_size)
    aperture = _aperture(frame_size, alpha / pixel_angle, counts)
    probe = physics.defocused_probe(
        aperture, wavelength, pixel_angle, focus, twofold, twofold_angle
    )

    kept_count = math.prod(math.ceil(side / every) for side in scan_shape)
    object_side = math.hypot(*scan_shape) * pitch / pixel_size + frame_size
    _check_memory(kept_count * frame_size**2 * (2 if noise else 4) + 64 * object_side**2)
    raster = np.moveaxis(np.indices(scan_shape), 0, -1)
    positions = physics.raster_positions(raster, pitch, turn, transpose)
    grid = _grid(positions.reshape(-1, 2), pixel_size, frame_size)
    missing = None
    if name is None:
        obj, origin = _placed(np.asarray(specimen), grid)
    else:
        phase, missing = _phase(name, grid, np.random.default_rng(seed), scale, vacancy)
        obj = np.exp(1j * phase - _ABSORPTION_PER_RADIAN * (phase - phase.min()))
        obj, origin = obj.astype(np.complex64), grid.origin

    kept = raster[::every, ::every]
    positions = positions[::every, ::every].reshape(-1, 2)
    # A seed for each frame keeps its noise the same whichever others are made.
    seeds = np.insert(kept.reshape(-1, 2) + 1, 0, seed, axis=1) if noise else None
    frames = record(obj, probe, (positions - origin) / pixel_size, seeds)
    settings = {
        "energy": units.show(energy_ev, "keV", 12),
        "semiangle": units.show(alpha, "mrad", 12),
        "step": units.show(pitch * every, "nm", 12),
        "detector_pixel": units.show(pixel_angle, "urad", 12),
        "defocus": units.show(focus, "nm", 12),
        "astigmatism": units.show(twofold, "nm", 12),
        "astigmatism_angle": units.show(twofold_angle, "deg", 12),
        "rotation": units.show(turn, "deg", 12),
        "transpose": transpose,
    }
    frames = frames.reshape(*kept.shape[:2], frame_size, frame_size)
    return Simulation(frames, obj, probe, positions, pixel_size, origin, settings, missing)


def _check_memory(needed: float) -> None:
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"This simulation needs about {needed / 1e9:.3g} GB and {free / 1e9:.3g} GB are free. "
            "Lower scan_shape, frame_size or step."
        )


def _parsed(name: str, value: Any, default: float | None = None) -> Any:
    """`value`, read as `reconstruct()` reads its setting of that name."""
    return default if value is None and default is not None else OPTIONS[name].parse(value, name)


def _aperture(side: int, radius_px: float, counts: float) -> NDArray:
    """The far-field amplitude of a disc that holds `counts`; edge pixels are partly covered."""
    if not 1 <= radius_px <= side / 2:
        raise InputError(
            f"The disc would have a radius of {radius_px:.3g} pixels in a frame of {side}. "
            "Change semiangle, detector_pixel or frame_size."
        )
    axis = np.arange(side) - side // 2
    coverage = np.clip(radius_px + 0.5 - np.hypot(axis[:, None], axis), 0, 1)
    return np.sqrt(coverage * counts / coverage.sum())


def _grid(positions: NDArray, pixel_size: float, frame_size: int) -> specimens.Grid:
    margin = frame_size // 2 + 2
    rows, columns = np.ceil(np.ptp(positions, axis=0) / pixel_size).astype(int) + 2 * margin
    origin = positions.min(axis=0) - margin * pixel_size
    return specimens.Grid((int(rows), int(columns)), pixel_size, origin, positions)


def _phase(
    name: str, grid: specimens.Grid, rng: np.random.Generator, scale: float, vacancy: bool
) -> tuple[NDArray, NDArray | None]:
    if name == "crystal":
        phase, site = specimens.crystal(grid, rng, vacancy)
        return phase, site if vacancy else None
    if name == "particles":
        return specimens.particles(grid, rng, scale), None
    return specimens.film(grid, rng) if name == "film" else np.zeros(grid.shape), None


def _placed(array: NDArray, grid: specimens.Grid) -> tuple[NDArray, NDArray]:
    """The user's specimen, centred under the scan and continued at its edges, and its origin."""
    if array.ndim != 2 or array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise InputError(
            f"specimen must be a 2-D array of finite numbers, not {array.dtype} {array.shape}."
        )
    span = np.floor(np.ptp(grid.positions, axis=0) / grid.pixel_size).astype(int) + 1
    if (span > array.shape).any():
        raise InputError(
            f"The scan spans {span[0]} x {span[1]} pixels of {units.show(grid.pixel_size, 'nm')}, "
            f"but specimen has {array.shape[0]} x {array.shape[1]}. Lower scan_shape or step."
        )
    wave = array if array.dtype.kind == "c" else np.exp(1j * array)
    spare = np.array(array.shape) - grid.shape
    pad = np.maximum(-spare + 1, 0) // 2
    obj = np.pad(wave.astype(np.complex64), np.stack([pad, pad], axis=1), mode="edge")
    return obj, grid.origin - (spare + 2 * pad) // 2 * grid.pixel_size
