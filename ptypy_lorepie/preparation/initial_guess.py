"""A probe or object that the user or the file supplies, and such a probe fitted to the frames."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import preparation as say
from ..model import aberrations
from ..readers import FrameSource
from ..readers.limits import show_shape
from ..readers.waves import Wave, read_wave
from ..settings import Settings
from .probe import aligned, far_field, from_far_field
from .vacuum import is_vacuum

_MOST_MODES = 32
_SAME_PIXEL = 0.05
_LEAST_IN_WINDOW = 0.5


def checked_wave(given: Any, role: Literal["probe", "object"]) -> Wave | None:
    """Read an array or a path as complex (mode, row, column)."""
    if given is None:
        return None
    wave = Wave(given) if isinstance(given, np.ndarray) else read_wave(given, role)
    values = wave.values
    layers = [size for size in values.shape[:-2] if size != 1]
    # Frames through vacuum may come as a scan.
    most_layers = 0 if role == "object" else 1 if values.dtype.kind == "c" else 2
    if values.ndim < 2 or len(layers) > most_layers or values.dtype.kind not in "buifc":
        wanted = "(row, column) or (mode, row, column)" if role == "probe" else "(row, column)"
        raise InputError(
            f"The start {role} has {show_shape(values.shape)} {values.dtype.name} values. "
            f"Give complex numbers by {wanted}."
        )
    if role == "object" and values.dtype.kind != "c" and np.isfinite(values).all():
        if values.dtype.kind != "f" and float(values.max()) - float(values.min()) > 2 * math.pi:
            raise InputError(
                "A real start object is a phase in radians, but this one holds grey levels up to "
                f"{values.max()}. Give {flag('object')} a result's .ptyr or _phase.tif."
            )
        wave, values = replace(wave, is_phase=True), np.exp(1j * values.astype(float))
    if not (np.isfinite(values).all() and values.any()):
        fault = "holds NaN or infinite values" if values.any() else "is zero everywhere"
        raise InputError(f"The start {role} {fault}. Mend it, or leave out {flag(role)}.")
    return replace(wave, values=values.reshape(-1, *values.shape[-2:]).astype(np.complex64))


def chosen_probe(settings: Settings, source: FrameSource, findings: list[Finding]) -> Wave | None:
    """The user's probe, else the file's if it fits and no defocus asks for a new one.

    Counts recorded through vacuum are no wave, so for them too the probe is yet to be made.
    """
    far = settings.geometry.focus_distance is None
    if settings.source_size and (settings.probe_modes == 1 or not far):
        mend = (
            f"Leave out {flag('probe_modes', 1)}"
            if far
            else f"In the near field, use {flag('probe_modes')}"
        )
        raise InputError(f"{flag('source_size')} makes several modes of a far-field probe. {mend}.")
    if given := checked_wave(settings.probe, "probe"):
        if far and is_vacuum(given.values, source, settings.bin):
            findings.append(say.probe_is_vacuum())
            return None
        if len(given.values) > _MOST_MODES and not given.values.imag.any():
            raise InputError(
                f"The start probe is a stack of {len(given.values)} real images that are not like "
                "the frames. Give a wave, or frames through vacuum with the same optics."
            )
        if aberrations.stated(settings.geometry).any():
            findings.append(say.aberrations_unused())
        return _centred(given, findings) if far else given
    stored = source.header.probe
    is_described = settings.geometry.defocus is not None
    if stored is None or is_described or aberrations.stated(settings.geometry).any():
        return None
    if stored.shape[-2:] == source.frame_shape:
        with suppress(InputError):
            probe = checked_wave(stored, "probe")
            findings.append(say.probe_from_file())
            return _centred(probe, findings) if probe and far else probe
    findings.append(say.file_probe_unused())
    return None


def _centred(probe: Wave, findings: list[Finding]) -> Wave:
    """Some programs keep a probe's centre at pixel (0, 0), as the FFT does."""
    moved = fft.fftshift(probe.values, axes=(1, 2))
    rows, columns = (slice(side // 4, side - side // 4) for side in moved.shape[1:])
    as_given, as_moved = (np.linalg.norm(each[:, rows, columns]) for each in (probe.values, moved))
    if not as_moved > 2 * as_given:
        return probe
    findings.append(say.probe_centred())
    return replace(probe, values=moved)


def fitted_probe(
    probe: Wave, frame_shape: tuple[int, int], mean: NDArray, binning: int, pixel_size: float
) -> NDArray:
    """`probe` for the solver's frames, whose mean is `mean`. It may be made for the file's."""
    values, side = probe.values, len(mean)
    shape, window = values.shape[1:], side * binning
    on_grid = math.isclose(probe.pixel_size or 0, pixel_size, rel_tol=_SAME_PIXEL)
    if on_grid and (probe.origin is not None or shape != frame_shape):
        unbinned = _resized(values, window) if shape[0] > side else None
    elif shape == frame_shape:
        # Cropping or padding the detector changes the object's pixel.
        unbinned = from_far_field(_resized(far_field(values), window))
    elif probe.pixel_size:
        raise InputError(
            f"The start probe has pixels of {probe.pixel_size:.4g} m, but this scan's are "
            f"{pixel_size:.4g} m. Use a result with the same energy and detector."
        )
    elif shape == (side, side):
        unbinned = None
    else:
        prepared = "" if frame_shape == (side, side) else f" ({side} x {side} once prepared)"
        raise InputError(
            f"The start probe has {show_shape(shape)} pixels, but the frames have "
            f"{show_shape(frame_shape)}{prepared}. Give a probe of that size."
        )
    if unbinned is None:
        return aligned(_resized(values, side), mean)
    # Binning narrows the window, and samples the far field at the middle of each group of pixels.
    ramp = np.exp(-1j * np.pi * (binning - 1) * (np.arange(side) - side // 2) / window)
    unbinned = aligned(unbinned, mean.repeat(binning, axis=0).repeat(binning, axis=1))
    narrowed = _resized(unbinned, side) * np.outer(ramp, ramp)
    if np.linalg.norm(narrowed) < _LEAST_IN_WINDOW * np.linalg.norm(unbinned):
        raise InputError(
            f"Most of the start probe lies outside the middle {side} x {side} pixels that binning "
            f"leaves. Centre it, or lower {flag('bin')}."
        )
    return narrowed


def scale_doubts(probe: Wave | None, pixel_sizes: ArrayLike) -> list[Finding]:
    """A probe of the frames' shape is taken pixel for pixel, whatever pixel it states."""
    if probe is None or not probe.pixel_size:
        return []
    ratios = probe.pixel_size / np.asarray(pixel_sizes)
    if np.abs(ratios - 1).min() <= _SAME_PIXEL:
        return []
    return [say.probe_scale_differs(ratios[0])]


def _resized(images: NDArray, side: int) -> NDArray:
    """Cropped, or padded with zeros, around the pixel `shape // 2`."""
    padded = np.pad(images, ((0, 0), (side // 2, side // 2), (side // 2, side // 2)))
    top, left = (size // 2 for size in images.shape[1:])
    return padded[:, top : top + side, left : left + side]


def transmitted_share(obj: NDArray, probe: NDArray, centres_px: NDArray) -> float:
    """How much of the probe's power passes `obj`, on average over the scan."""
    intensity = (np.abs(probe) ** 2).sum(axis=0)
    side = len(intensity)
    corners = np.round(centres_px[:: max(1, len(centres_px) // 64)]).astype(int) - side // 2
    passed = [
        (intensity * np.abs(obj[top : top + side, left : left + side]) ** 2).sum()
        for top, left in corners.clip(0, np.array(obj.shape) - side)
    ]
    if not np.any(passed):
        raise InputError(
            f"The start object is zero wherever the probe goes. Leave out {flag('object')}."
        )
    return float(np.mean(passed) / intensity.sum())
