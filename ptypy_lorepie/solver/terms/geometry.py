"""Linear maps of the scan: its scale against the detector's, its rotation, and a steady drift.

The object can follow such a map, and the probe's focus can keep its shadow. What is left to show it
is where the discs of the object's frequencies lie on the detector.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from ...model.forward import patch_at
from ...model.instrument import Instrument
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..departures import Departures
from ..noise_model import NoiseModel
from ..regridding import mapped, strained_probe
from ..schedule import END
from .surveyed import Surveyed
from .term import Screened

_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])
"""The derivative of `physics.raster_positions` in the rotation."""


class Strain(Surveyed):
    nudge, longest_step, model_error = 0.002, 0.08, 0.05
    significant, trusts_fit = 5.0, True
    """Fitted noise has no direction."""

    def strain(self, scan: Scan, amount: NDArray) -> NDArray:
        """The logarithm of the matrix by which so much more of it maps the centres."""
        raise NotImplementedError

    def at(self, scan: Scan, amount: NDArray, pool: WorkerPool) -> Scan:
        more = amount - self.amount(scan)
        strain = self.strain(scan, more)
        scan = self.followed(replace(scan, probe=strained_probe(scan.probe, strain)), more, pool)
        return super().at(scan, amount, pool)

    def followed(self, scan: Scan, more: NDArray, pool: WorkerPool) -> Scan:
        return mapped(scan, linalg.expm(self.strain(scan, more)), pool)

    def changes(self, sample: Departures) -> list[NDArray]:
        """Each frame sees its own patch strained about its middle, wherever that has gone."""
        scan, shape = sample.scan, sample.scan.probe.shape[1:]
        corners, (rows, columns) = scan.corners(), scan.obj.shape[1:]
        spectrum = fft.fft2(scan.obj[0])
        frequencies = fft.fftfreq(rows)[:, None], fft.fftfreq(columns)
        slopes = (
            fft.ifft2(spectrum * (2j * np.pi * k).astype(spectrum.dtype)) for k in frequencies
        )
        images = np.array([scan.obj[0], *slopes])
        patches = np.reshape([patch_at(images, at, shape) for at in corners], (-1, 3, *shape))
        places = np.indices(shape) - np.array(shape)[:, None, None] // 2
        changes = []
        for way in self.nudge * np.eye(self.size):
            strain = self.strain(scan, way)
            moves = np.tensordot(strain, places, 1).astype(np.float32)
            strained = patches[:, 0] - moves[0] * patches[:, 1] - moves[1] * patches[:, 2]
            strained = np.broadcast_to(strained[:, None], (len(corners), scan.slices, *shape))
            variant = replace(scan, probe=strained_probe(scan.probe, strain))
            changes.append(sample.derivative(variant, self.nudge, strained))
        return changes


class Scale(Strain):
    """The logarithm of the factor on the detector pixel. The step stays as it is."""

    name, harmless = "scale", 0.02
    significant, trusts_fit, seen, most_left = 2.0, False, 0.6, 0.6

    def is_held(self, scan: Scan) -> bool:
        geometry = scan.instrument.geometry
        is_given = geometry.origins.get("detector_pixel") == "given" or geometry.in_pixels
        return is_given or super().is_held(scan)

    def strain(self, scan: Scan, amount: NDArray) -> NDArray:
        return amount * np.eye(2)

    def followed(self, scan: Scan, more: NDArray, pool: WorkerPool) -> Scan:
        zoom = float(np.exp(more.item()))
        scan = mapped(scan, np.eye(2), pool, zoom)
        instrument = scan.instrument
        instrument.geometry = instrument.geometry.zoomed(zoom)
        # What was measured in pixels keeps its effect on the frames.
        for name, power in (("thickness", -2), ("source_size", -1), ("tilt", 1)):
            if (known := instrument.terms.get(name)) and known.origin == "measured":
                instrument.terms[name] = replace(known, value=known.value * zoom**power)
        return scan


class Rotation(Strain):
    """What is added to the rotation that the calibration has measured."""

    name, harmless = "rotation", 0.015

    def is_held(self, scan: Scan) -> bool:
        is_measured = scan.instrument.geometry.origins.get("rotation") == "measured"
        return not is_measured or super().is_held(scan)

    def strain(self, scan: Scan, amount: NDArray) -> NDArray:
        return amount * _TURN

    def followed(self, scan: Scan, more: NDArray, pool: WorkerPool) -> Scan:
        scan = super().followed(scan, more, pool)
        scan.instrument.geometry = scan.instrument.geometry.turned(more.item())
        return scan


class SteadyDrift(Strain):
    """(y, x) by which the probe has left its raster, from the first row to the last.

    Its amount is that over the distance between those rows.
    """

    name, setting, off = "drift", "drift", (0.0, 0.0)
    size, harmless, seen = 2, 0.008, 0.7

    def is_open(self, scan: Scan) -> bool:
        return super().is_open(scan) and "slow_axis" in scan.instrument.terms

    def unit(self, scan: Scan) -> float:
        return float(np.linalg.norm(scan.instrument.value("slow_axis")))

    def strain(self, scan: Scan, amount: NDArray) -> NDArray:
        return np.outer(amount, scan.instrument.value("slow_axis") / self.unit(scan))

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        y, x = instrument.value(self.name, self.off)
        return {"drift_y": y, "drift_x": x} if y or x else {}


class RotationError(Screened):
    """Roughly how far the scan's rotation is too large, in radians, for a finished image."""

    name, when = "rotation_error", (END,)
    significant = 3.3
    """Noise alone passes that once in a thousand runs."""

    def changes(self, sample: Departures) -> Iterator[NDArray]:
        """Turning the scan one way is the same as turning the detector the other."""
        y, x = (
            (axis - np.average(axis, weights=np.abs(sample.mean))).astype(np.float32)
            for axis in np.indices(sample.mean.shape)
        )
        for predicted in sample.matched():
            down, across = np.gradient(predicted)
            yield (x * down - y * across)[None]
