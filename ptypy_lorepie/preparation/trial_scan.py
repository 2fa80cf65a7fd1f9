"""The middle of a scan, cropped and binned for quick reconstructions under rival geometries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .. import physics
from ..calibration.bright_field import Reader, central_frames
from ..calibration.trials import Trial
from ..cleaning.framing import Framing
from ..cleaning.shadows import unshadowed
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..model.scan import FarField, Scan
from ..model.sizes import next_fast
from ..parallel.pool import WorkerPool
from ..priors.phase import relative_phase
from ..solver.adaptive.method import Adaptive
from ..solver.adaptive.parts import Parts
from ..solver.trial import Outcome, Split, Variant, trial
from ..solver.validation import HELD_OUT_SHARE
from . import probe
from .experiment import object_grid

_SWEEPS = 5  # The score and the skewness are near their final values by then.
_FRAME_RADII = 4  # Derived: frequencies up to two radii of the disc reach the bright field.
_WINDOW_PROBES = 1.5  # Empirical: room for the probe's tails.
_SMALLEST_DISC_PX = 7  # Empirical: the rim of a smaller disc is too coarse.
_WELL_LIT = 0.5  # Conventional: of the typical illumination.
_OPAQUE, _LEAST_OPAQUE_SHARE, _OPAQUE_EDGE_PX = 0.4, 0.01, 6  # Empirical.
_FEWEST_FRAMES = 100  # Empirical: fewer leave too few to hold out.
_MOST_FRAMES, _MOST_PIXELS, _BATCH_PIXELS = 1024, 2**22, 2**22  # These bound time and memory.


@dataclass(frozen=True, eq=False)
class TrialScan:
    frames: NDArray[np.float32]
    places: NDArray
    """In metres, before any rotation."""
    mask: NDArray[np.bool_]
    disc: Disc
    binning: int
    """Of the detector's pixels."""
    dark_field: NDArray[np.float64]
    """For each frame, the share of its counts that lies clear of the disc, before cropping."""

    @classmethod
    def of(
        cls,
        read: Reader,
        places: NDArray,
        disc: Disc,
        mask: NDArray,
        binning: int,
        geometries: Sequence[Geometry],
    ) -> "TrialScan":
        """Binned as far as the widest probe of `geometries` allows."""
        width = max(_probe_width(each, disc.radius_px * binning) for each in geometries)
        factor = max(1, int(disc.radius_px / max(_WINDOW_PROBES * width, _SMALLEST_DISC_PX)))
        side = next_fast(math.ceil(min(_FRAME_RADII * disc.radius_px, len(mask)) / factor - 8))
        firsts = [round(at + 0.5 - (side + 1) * factor / 2) for at in disc.centre_px]
        taken = np.add.outer(firsts, np.arange(side * factor))
        taken[(taken < 0) | (taken >= len(mask))] = -1
        framing = Framing(taken[0], taken[1], factor)
        rows = central_frames(
            places, min(max(_MOST_PIXELS // side**2, 2 * _FEWEST_FRAMES), _MOST_FRAMES)
        )
        dark = mask & (disc.depth_px(mask.shape) < -max(2, 0.1 * disc.radius_px))
        frames, totals = [], []
        for batch in np.array_split(rows, math.ceil(len(rows) * mask.size / _BATCH_PIXELS)):
            block = np.nan_to_num(read(batch).astype(np.float32), posinf=0, neginf=0) * mask
            frames.append(framing.apply(block))
            totals.append(np.c_[block.sum((1, 2), dtype=float), block[:, dark].sum(1, dtype=float)])
        total, scattered = np.concatenate(totals).T
        ordinary = (total > np.median(total) / 4) & (total < 4 * np.median(total) + 10)
        y, x = (
            (at - first + 0.5) / factor - 0.5
            for at, first in zip(disc.centre_px, firsts, strict=True)
        )
        return cls(
            np.concatenate(frames)[ordinary],
            places[rows[ordinary]],
            framing.apply(mask.astype(np.float32)) == factor**2,
            Disc((y, x), disc.radius_px / factor, disc.ellipticity, disc.long_axis_angle),
            binning * factor,
            scattered[ordinary] / total[ordinary],
        )

    def run(self, geometry: Geometry) -> Trial | None:
        if len(self.frames) < _FEWEST_FRAMES or not self.mask.any():
            return None
        outcome = self._fitted(self._start(geometry))
        if not (outcome and outcome.validation):
            return None
        (scan,) = outcome.scans
        phase = relative_phase(scan.obj[0])[0]
        visits, intensity = np.zeros(phase.shape), np.zeros(phase.shape)
        np.add.at(visits, tuple((scan.corners() + len(self.mask) // 2).T), 1)
        intensity[: len(self.mask), : len(self.mask)] = np.abs(scan.probe[0]) ** 2
        spread = fft.rfft2(np.roll(intensity, -(len(self.mask) // 2), (0, 1)))
        lit = ndimage.uniform_filter(fft.irfft2(fft.rfft2(visits) * spread, phase.shape), 5)
        scanned = lit > _WELL_LIT * np.average(lit, weights=lit)
        if (opaque := _opaque(np.abs(scan.obj[0]), scanned)).any() and (scanned & ~opaque).any():
            scanned &= ~opaque
            phase[opaque] = phase[scanned].mean()
        under_probe = fft.irfft2(fft.rfft2(phase) * spread.conj(), phase.shape)
        return Trial(
            outcome.validation,
            phase,
            scanned,
            self.places,
            ndimage.map_coordinates(under_probe, scan.centres_px.T, mode="nearest"),
            self.dark_field,
        )

    def _fitted(self, scan: Scan) -> Outcome | None:
        """Alone and with a fixed seed, so that every run finds the same."""
        # Rival geometries share the frames' places, and so the frames that are held out.
        unturned, count = replace(scan, centres_px=self.places / scan.pixel_size), len(self.places)
        held_out = np.random.default_rng(0).permutation(count) < HELD_OUT_SHARE * count
        split = Split([unturned], [held_out], WorkerPool(), subpixel=True)
        # The positivity prior would put in the sign that is to be tested.
        method = Adaptive(most_sweeps=_SWEEPS, hold_out=False, parts=Parts(positivity=False))
        return trial(split, Variant(method.sweep, _SWEEPS, lambda _: [scan]))

    def _start(self, geometry: Geometry) -> Scan:
        assert geometry.wavelength and geometry.detector_pixel
        side = len(self.mask)
        pixel = physics.object_pixel(
            geometry.wavelength, geometry.detector_pixel, side * self.binning
        )
        positions = physics.raster_positions(self.places, 1.0, *geometry.orientation)
        origin, shape = object_grid(positions, pixel, side)
        mean = unshadowed(np.maximum(self.frames.mean(0, dtype=float), 0), self.mask, self.disc)
        wave = probe.probe_from_frames(mean, self.disc, self.disc.centre_px, geometry, self.binning)
        return Scan(
            self.frames,
            (positions - origin) / pixel,
            probe.scaled_to_counts(wave, mean, self.mask),
            np.ones((1, *shape), np.complex64),
            FarField.centred(wave.shape),
            None if self.mask.all() else self.mask,
            pixel_size=pixel,
        )


def _opaque(amplitude: NDArray, scanned: NDArray) -> NDArray[np.bool_]:
    """A wire or the like, with its edge. The phase there is arbitrary, and would rule the sign.

    A heavy column also darkens a thin model, but only in a spot.
    """
    labels = ndimage.label(amplitude < _OPAQUE * np.median(amplitude[scanned]))[0]
    is_large = np.bincount(labels.ravel()) > _LEAST_OPAQUE_SHARE * scanned.sum()
    return ndimage.binary_dilation(is_large[labels] & (labels > 0), iterations=_OPAQUE_EDGE_PX)


def _probe_width(geometry: Geometry, radius_px: float) -> float:
    """The shadow plus the Airy disc, in wavelength / semi-angle.

    In that unit a frame's window is as wide as the radius of its disc in pixels.
    """
    assert geometry.wavelength and geometry.detector_pixel
    focus = abs(geometry.defocus or 0) + abs(geometry.astigmatism or 0)
    return 2 * focus * (radius_px * geometry.detector_pixel) ** 2 / geometry.wavelength + 1.22
