"""What frames leave unexplained, carried back to the object and the probe.

The misfit is the sum of `(sqrt(counts + offset) - sqrt(model + offset))**2`. With an offset of
under an electron it weighs counts nearly as the Poisson likelihood does, with bounded curvature.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ...model.scan import FarField, Scan
from ..compiled import frame_table
from ..general import patch_at, power, propagators
from ..kernels.detector import Frames
from ..kernels.vectors import LANES
from ..kernels.workspace import make_workspace
from .kernel import add_residuals


@dataclass
class Sums:
    """A pull is the misfit's downhill gradient. A light bounds its curvature.

    The pulls of two halves of the frames are kept apart: their difference is a sample of the noise.
    """

    object_pulls: NDArray
    object_light: NDArray
    probe_pulls: NDArray
    probe_light: NDArray

    @classmethod
    def zeros(cls, obj: NDArray, probe: NDArray) -> "Sums":
        return cls(
            np.zeros((2, *obj.shape), obj.dtype),
            np.zeros(obj.shape[1:], obj.real.dtype),
            np.zeros((2, *probe.shape), probe.dtype),
            np.zeros(probe.shape[1:], probe.real.dtype),
        )

    def take_object_pulls(self) -> NDArray:
        """Hand over the largest array of a sweep, so that it can be freed once it is used."""
        pulls, self.object_pulls = self.object_pulls, np.zeros(0)
        return pulls

    def arrays(self) -> tuple[NDArray, ...]:
        return self.object_pulls, self.object_light, self.probe_pulls, self.probe_light


@dataclass(frozen=True)
class Detector:
    offset: float
    background: NDArray
    """Counts that reach every frame without interfering, such as inelastic scattering."""


class Residuals(Protocol):
    def add(
        self,
        frames: NDArray,
        corners: NDArray,
        halves: NDArray,
        obj: NDArray,
        probe: NDArray,
        sums: Sums,
    ) -> NDArray:
        """Add `frames` to `sums`. Return their Fourier error, photon error and misfit per pixel."""


def residuals_for(scan: Scan, detector: Detector, threads: int = 1) -> list[Residuals]:
    """One for each thread, compiled where the scan allows it."""
    table = frame_table(scan)
    return [
        GeneralResiduals(scan, detector)
        if table is None
        else CompiledResiduals(scan, detector, table)
        for _ in range(threads)
    ]


class GeneralResiduals:
    def __init__(self, scan: Scan, detector: Detector) -> None:
        self._scan, self._offset, self._background = scan, detector.offset, detector.background
        self._paths = propagators(scan.optics)
        self.wavelengths = len(self._paths)

    def add(
        self,
        frames: NDArray,
        corners: NDArray,
        halves: NDArray,
        obj: NDArray,
        probe: NDArray,
        sums: Sums,
    ) -> NDArray:
        errors = np.zeros((len(frames), 3))
        light = power(probe).sum(0) * self.wavelengths
        for place, (frame, corner, half) in enumerate(zip(frames, corners, halves, strict=True)):
            patch = patch_at(obj, corner, probe.shape)
            fields, model = self.detect(probe[:, None] * patch)
            counts = np.abs(np.asarray(self._scan.frames[frame], model.dtype))
            mask, valid = self._scan.mask(frame), counts.size
            if mask is not None:
                counts, valid = np.where(mask, counts, model), int(np.count_nonzero(mask))
            excess = np.sqrt((counts + self._offset) / (model + self._offset)) - 1
            residual = self.carry_back(fields, excess).reshape(len(probe), *patch.shape)
            pull = (probe.conj()[:, None] * residual).sum(0)
            patch_at(sums.object_pulls[half], corner, probe.shape)[:] += pull
            patch_at(sums.object_light, corner, probe.shape)[:] += light
            sums.probe_pulls[half] += (patch.conj() * residual).sum(1)
            sums.probe_light += power(patch).sum(0) * self.wavelengths
            errors[place] = (
                np.sum((np.sqrt(model) - np.sqrt(counts)) ** 2) / max(valid, 1),
                np.mean((model - counts) ** 2 / (counts + 1)),
                np.mean((model + self._offset) * excess**2),
            )
        return errors

    def detect(self, exits: NDArray) -> tuple[list[list[NDArray]], NDArray]:
        """The detector's fields, by wavelength and exit wave, and their summed intensity."""
        waves = exits.reshape(-1, *exits.shape[-2:])
        fields = [[path.forward(wave) for wave in waves] for path in self._paths]
        model = sum(
            path.downsample(np.sum([power(field) for field in group], axis=0))
            for path, group in zip(self._paths, fields, strict=True)
        )
        return fields, np.asarray(model + self._background, exits.real.dtype)

    def carry_back(self, fields: list[list[NDArray]], factor: NDArray) -> NDArray:
        """The exit waves of `factor` times `fields`, summed over wavelengths."""
        return np.sum(
            [
                [path.backward(path.upsample(factor) * field) for field in group]
                for path, group in zip(self._paths, fields, strict=True)
            ],
            axis=0,
        )


class CompiledResiduals:
    def __init__(self, scan: Scan, detector: Detector, table: Frames) -> None:
        assert isinstance(scan.optics, FarField)
        self._scan = scan  # The table holds bare addresses: this keeps their arrays alive.
        self._table, self._offset = table, float(detector.offset)
        bands = detector.background.reshape(-1, LANES, scan.probe.shape[-1]).transpose(0, 2, 1)
        self._background = np.ascontiguousarray(bands, np.float32)
        self._space = make_workspace(scan.optics, len(scan.probe))

    def add(
        self,
        frames: NDArray,
        corners: NDArray,
        halves: NDArray,
        obj: NDArray,
        probe: NDArray,
        sums: Sums,
    ) -> NDArray:
        if corners.min() < 0 or (corners + probe.shape[1:] > obj.shape[1:]).any():
            raise IndexError("A frame's patch lies outside the object.")
        errors = np.zeros((len(frames), 3))
        places = (np.ascontiguousarray(each, np.int64) for each in (frames, corners, halves))
        waves = (np.ascontiguousarray(each, np.complex64) for each in (obj, probe))
        add_residuals(
            self._space,
            self._table,
            self._offset,
            self._background,
            *places,
            *waves,
            *sums.arrays(),
            errors,
        )
        return errors
