"""The likelihood's gradient in the object and the probe, summed over frames."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiled.frames import Frames, frame_table
from .fallback import loading, with_fallback
from .forward import Detector, ForwardModel, patch_at, power
from .multislice import exit_waves, incident_waves, onto_patch_and_probe
from .scan import Scan

NEITHER_HALF = -1
"""Marks a frame of which only the errors are wanted."""


@dataclass
class Gradients:
    """-dL/d(conj x), which points downhill, and the illumination, which bounds L's curvature.

    Two halves of the frames are summed apart, on the first axis. They differ by noise alone.
    """

    obj: NDArray
    object_illumination: NDArray
    """The sum of |probe|^2 on each pixel of the object, as a mean over any slices."""
    probe: NDArray
    probe_illumination: NDArray
    """The sum of |patch|^2 on each pixel of the probe, likewise."""

    @classmethod
    def zeros(cls, obj: NDArray, probe: NDArray) -> "Gradients":
        return cls(
            np.zeros((2, *obj.shape), obj.dtype),
            np.zeros(obj.shape[1:], obj.real.dtype),
            np.zeros((2, *probe.shape), probe.dtype),
            np.zeros(probe.shape[1:], probe.real.dtype),
        )

    def pop_obj(self) -> NDArray:
        """Hand over the largest array of a sweep, so that it can be freed once it is used."""
        gradient, self.obj = self.obj, np.zeros(0)
        return gradient

    def arrays(self) -> tuple[NDArray, ...]:
        return self.obj, self.object_illumination, self.probe, self.probe_illumination


class GradientModel:
    """Adds frames of `scan` to `Gradients`, compiled where it can be. Each thread needs its own."""

    def __init__(self, scan: Scan, detector: Detector, table: Frames | None) -> None:
        self._scan, self._detector, self._table = scan, detector, table

    @classmethod
    def for_threads(cls, scan: Scan, count: int) -> list["GradientModel"]:
        detector, table = Detector.of(scan.instrument), frame_table(scan)
        return [cls(scan, detector, table) for _ in range(count)]

    def add(
        self,
        frames: NDArray,
        corners: NDArray,
        halves: NDArray,
        obj: NDArray,
        probe: NDArray,
        sums: Gradients,
    ) -> NDArray:
        """Return each frame's three errors, as `ForwardModel.likelihood` does.

        The `probe`, and so its gradient, is the one at the first slice.
        """
        if corners.min() < 0 or (corners + probe.shape[1:] > obj.shape[1:]).any():
            raise IndexError("A frame's patch lies outside the object.")
        job = (frames, corners, halves), obj, probe, sums
        if self._table is None:
            return self.add_plain(*job)
        return with_fallback(lambda: self.add_compiled(*job), lambda: self.add_plain(*job))

    def add_plain(self, places: tuple, obj: NDArray, probe: NDArray, sums: Gradients) -> NDArray:
        scan, model, errors = self._scan, self._model, []
        gap, paths = scan.gap, len(model.paths) / scan.slices
        descans = scan.descan_px(scan.corners(places[0]))
        for frame, corner, half, descan in zip(*places, descans, strict=True):
            patch = patch_at(obj, corner, probe.shape)
            incident = incident_waves(probe, patch, gap)
            fields = model.propagate(exit_waves(incident, patch), descan)
            expected = model.detect(fields, descan)
            weight, error = model.likelihood(expected, scan.frames[frame], scan.mask(frame), descan)
            errors.append(error)
            if half == NEITHER_HALF:
                continue
            residuals = model.backpropagate(fields, weight, descan).sum(axis=0)
            on_patch, on_probe = onto_patch_and_probe(incident, patch, residuals, gap)
            intensity = power(np.concatenate(incident)).sum(axis=0)
            patch_at(sums.obj[half], corner, probe.shape)[:] += on_patch
            patch_at(sums.object_illumination, corner, probe.shape)[:] += intensity * paths
            sums.probe[half] += on_probe
            sums.probe_illumination += power(patch).sum(axis=0) * paths
        return np.array(errors, float)

    def add_compiled(self, places: tuple, obj: NDArray, probe: NDArray, sums: Gradients) -> NDArray:
        kernel, *fixed = self._kernel
        errors = np.zeros((len(places[0]), 3))
        indices = (np.ascontiguousarray(each, np.int64) for each in places)
        waves = (np.ascontiguousarray(each, np.complex64) for each in (obj, probe))
        kernel(*fixed, *indices, *waves, *sums.arrays(), errors)
        return errors

    @cached_property
    def _model(self) -> ForwardModel:
        return ForwardModel.of(self._scan, self._detector)

    @cached_property
    def _kernel(self) -> tuple[Any, ...]:
        with loading():
            from .compiled.gradients import add_gradients
            from .compiled.likelihood import Likelihood
            from .compiled.workspace import make_workspace
        space = make_workspace(self._scan, jitter=self._detector.jitter > 0)
        likelihood = Likelihood.of(self._detector, descan=self._scan.has_descan)
        return add_gradients, space, self._table, likelihood
