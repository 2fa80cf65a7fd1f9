"""Near-field scans, whose frames are magnified holograms of the specimen."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..cleaning.bad_pixels import nearest_good
from ..cleaning.frames import CleanFrames
from ..errors import InputError
from ..findings import Finding, flag
from ..findings import near_field as say
from ..model.geometry import Geometry
from ..model.scan import fresnel
from ..model.sizes import next_fast
from ..readers.limits import show_shape
from ..readers.waves import Wave
from ..settings import Settings
from . import probe

_PROBE_IS_FREE = "the probe has no aperture or aberrations, and is found pixel by pixel"
_FAR_FIELD_ONLY = {
    "defocus": "the focus distance takes its place",
    "semiangle": "the frames have no disc, and {detector_pixel} sets the scale",
    "descan": "the beam stays on the detector",
    "shadows": "no disc shows them, so they need {mask}",
    "detector_stretch": "the pixels must be square",
    "source_size": "a wide source blurs the frames, which {detector_blur} models",
    "thickness": "the specimen is one slice",
    "tilt": "the specimen is one slice",
    "refine_aberrations": _PROBE_IS_FREE,
} | dict.fromkeys(
    ("astigmatism", "astigmatism_angle", "coma", "coma_angle", "trefoil", "trefoil_angle", "cs"),
    _PROBE_IS_FREE,
)
SAME_SCALE = 0.05


@dataclass(frozen=True)
class FresnelScaling:
    """The plane wave's geometry that gives the same frames as a cone of light.

    With the focus z1 before the specimen and the detector z2 behind it, the magnification is
    M = (z1 + z2) / z1. The frames are a plane wave's at the distance z2 / M, in pixels M times
    smaller (the Fresnel scaling theorem; Paganin, Coherent X-Ray Optics, appendix B).
    """

    distance: float
    """z2 / M. It is negative, and the image inverted, if the focus lies behind the specimen."""
    pixel_size: float
    """After binning."""
    distance_px2: float
    """As `model.scan.fresnel` takes it. It is also how many pixels the finest detail spreads."""
    z2: float | None
    """If it is unknown, it is taken as much larger than z1."""

    @classmethod
    def of(cls, geometry: Geometry, z2: float | None, binning: int) -> "FresnelScaling | None":
        """None for the far field."""
        z1, angle = geometry.focus_distance, geometry.detector_pixel
        wavelength = geometry.wavelength
        if not (z1 and wavelength and angle):
            return None
        if z2 and math.isclose(z1, -z2, rel_tol=1e-3):
            raise InputError(
                f"That puts the focus on the detector. Check {flag('focus_distance')}."
            )
        distance = z1 * z2 / (z1 + z2) if z2 else z1
        pixel_size = abs(distance) * angle * binning
        return cls(distance, pixel_size, wavelength * distance / pixel_size**2, z2)

    def upright(self, images: NDArray) -> NDArray:
        """Turn images from the detector's way up to the specimen's, or back."""
        return images if self.distance > 0 else images[..., ::-1, ::-1]


def refuse_far_field_settings(settings: Settings) -> None:
    if settings.geometry.focus_distance is None:
        return
    if settings.geometry.focus_distance == 0:
        raise InputError(
            f"A specimen in the focus gives far-field frames. Leave out {flag('focus_distance')}."
        )
    for name, reason in _FAR_FIELD_ONLY.items():
        if settings.value(name) and (name, settings.value(name)) != ("detector_stretch", 1):
            reason = reason.format(
                detector_pixel=flag("detector_pixel"),
                mask=flag("mask"),
                detector_blur=flag("detector_blur"),
            )
            raise InputError(
                f"{flag(name)} cannot be used with {flag('focus_distance')}: in the near field "
                f"{reason}. Leave one of them out."
            )


def scaling_findings(scaling: FresnelScaling, side: int, binning: int) -> list[Finding]:
    findings = [say.near_field_scaled(scaling.distance, scaling.z2)]
    spread_px = abs(scaling.distance_px2)
    if binning > 1 and math.sqrt(spread_px) < 2:
        findings.append(say.fringes_binned_away(math.sqrt(spread_px)))
    if spread_px > side / binning:
        findings.append(say.looks_far_field(spread_px, side // binning))
    return findings


def window_side(frame_shape: tuple[int, int], binning: int, scaling: FresnelScaling) -> int:
    """A side with room for the fringes that come in from beyond the detector, and that leave it."""
    side = max(frame_shape) / binning
    return next_fast(math.ceil(side + min(abs(scaling.distance_px2), side)))


def framed(cleaned: CleanFrames, scaling: FresnelScaling, side: int) -> CleanFrames:
    """Pad the frames with masked pixels. An image that has passed the focus is set upright."""
    framing = cleaned.converter.framing
    margin = (side - framing.side) // 2

    def moved(images: NDArray) -> NDArray:
        padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(margin, margin)] * 2)
        return np.ascontiguousarray(scaling.upright(padded))

    rows, columns = (
        np.pad(taken, margin * framing.binning, constant_values=-1)
        for taken in (framing.rows, framing.columns)
    )
    return replace(
        cleaned,
        frames=moved(cleaned.frames[:]),
        mask=moved(cleaned.mask),
        mean_frame=moved(cleaned.mean_frame),
        converter=replace(cleaned.converter, framing=replace(framing, rows=rows, columns=columns)),
    )


def start_probe(
    guess: Wave | None,
    cleaned: CleanFrames,
    scaling: FresnelScaling,
    frame_shape: tuple[int, int],
    modes: int | None,
) -> tuple[NDArray[np.complex64], float, list[Finding]]:
    """The wave on the specimen without the cone's curvature, its diameter, and what was done.

    Unless it is given, it is the wave that reaches the detector flat and as bright as the mean.
    """
    mean, mask, findings = cleaned.mean_frame, cleaned.mask, []

    def from_frame(frame: NDArray) -> NDArray:
        return fresnel(np.sqrt(frame.clip(0)).astype(complex), -scaling.distance_px2)

    def frame_of(wave: NDArray) -> NDArray:
        return (np.abs(fresnel(wave.astype(complex), scaling.distance_px2)) ** 2).sum(axis=0)

    def likeness(wave: NDArray) -> float:
        modulus = np.sqrt(frame_of(wave)[mask])
        return float(modulus @ np.sqrt(mean[mask].clip(0)) / (np.linalg.norm(modulus) or 1))

    # The beam goes on beyond the detector's edge.
    wave = from_frame(nearest_good(mean, mask)[None])
    if guess is not None:
        turn = scaling.upright
        as_detected = replace(guess, values=turn(guess.values))
        wave = turn(_on_grid(as_detected, cleaned, scaling, frame_shape))
        if len(wave) == 1 and not wave.imag.any():
            empty_beam = from_frame(turn(_on_grid(guess, cleaned, scaling, frame_shape)).real)
            if likeness(empty_beam) > likeness(wave):
                wave = empty_beam
                findings.append(say.probe_is_empty_beam())
    if not frame_of(wave)[mask].any():
        raise InputError(f"The start probe lights no pixel that counts. Leave out {flag('probe')}.")
    diameter = probe.diameter_px(wave) * scaling.pixel_size
    wave = probe.with_modes(wave, modes or len(wave))
    wave = wave * np.sqrt(mean[mask].sum() / frame_of(wave)[mask].sum())
    return wave.astype(np.complex64), diameter, findings


def _on_grid(
    guess: Wave, cleaned: CleanFrames, scaling: FresnelScaling, frame_shape: tuple[int, int]
) -> NDArray:
    """Pad and bin a probe like the frames."""
    framing, shape = cleaned.converter.framing, guess.values.shape[1:]

    def has_pixels_of(size: float) -> bool:
        return not guess.pixel_size or math.isclose(guess.pixel_size, size, rel_tol=SAME_SCALE)

    if shape == frame_shape and has_pixels_of(scaling.pixel_size / framing.binning):
        rows, columns = (
            np.interp(np.arange(len(taken)), np.flatnonzero(taken >= 0), taken[taken >= 0])
            for taken in (framing.rows, framing.columns)
        )
        side, size = framing.side, framing.binning
        padded = guess.values[:, rows.astype(int)[:, None], columns.astype(int)]
        return padded.reshape(-1, side, size, side, size).mean(axis=(2, 4))
    if not has_pixels_of(scaling.pixel_size):
        raise InputError(
            f"The start probe has pixels of {guess.pixel_size:.4g} m, but this scan's are "
            f"{scaling.pixel_size:.4g} m. Use a near-field result with this geometry and "
            f"{flag('bin')}."
        )
    if shape != cleaned.mask.shape:
        raise InputError(
            f"The start probe has {show_shape(shape)} pixels, but the frames have "
            f"{show_shape(frame_shape)}. Give a probe of that size."
        )
    return guess.values
