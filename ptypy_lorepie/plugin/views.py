"""Ptypy's views and storages as the solver's scans. No frame is copied."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
from scipy import fft

from ..errors import InputError
from ..model.scan import FarField, Propagator, Scan
from .internals import fft_carrier


class ViewedScan:
    """The diffraction views that share a probe, an object and a geometry, on all ranks."""

    def __init__(self, views: list[Any]) -> None:
        pod = views[0].pod
        self._probe_storage, self._object_storage = pod.pr_view.storage, pod.ob_view.storage
        self.views = [view for view in views if view.active]
        self._object_views = [view.pod.ob_view for view in self.views]
        geometries = _checked_geometries(views[0])
        self.scan = Scan(
            frames=[view.data for view in self.views],
            centres_px=np.zeros((len(self.views), 2)),
            probe=self._probe_storage.data,
            obj=self._object_storage.data,
            optics=_optics(geometries, self._probe_storage.data),
            masks=[view.pod.mask for view in self.views],
            exits=[[pod.exit for pod in view.pods.values()] for view in self.views],
        )

    def refresh(self) -> None:
        """Follow what Ptypy or a script has done to the probe, the object and the positions."""
        for storage in (self._probe_storage, self._object_storage):
            storage.data = np.ascontiguousarray(storage.data)
        self.scan.probe, self.scan.obj = self._probe_storage.data, self._object_storage.data
        self.read_positions(slice(None))

    def read_positions(self, frames: slice) -> None:
        metres = np.reshape([view.coord for view in self._object_views[frames]], (-1, 2))
        storage = self._object_storage
        self.scan.centres_px[frames] = (metres - storage.origin) / storage.psize


def view_scans(diffraction_views: dict[str, Any]) -> list[ViewedScan]:
    groups = defaultdict(list)
    for _, view in sorted(diffraction_views.items()):
        pod = view.pod
        groups[pod.pr_view.storage.ID, pod.ob_view.storage.ID, pod.geometry.ID].append(view)
    return [ViewedScan(views) for views in groups.values()]


def _checked_geometries(view: Any) -> list[Any]:
    """A frame's geometries, once its waves are known to be each mode of one probe and object."""
    pods = list(view.pods.values())
    geometries = list({id(pod.geometry): pod.geometry for pod in pods}.values())
    probe, obj = pods[0].pr_view.storage, pods[0].ob_view.storage
    if any(pod.pr_view.storage is not probe or pod.ob_view.storage is not obj for pod in pods):
        raise InputError(
            "This engine cannot give each energy a probe or an object of its own. Leave "
            "coherence.probe_dispersion and coherence.object_dispersion at 'achromatic'."
        )
    modes = list(product(range(len(probe.data)), range(len(obj.data)))) * len(geometries)
    if [(pod.pr_view.dlayer, pod.ob_view.dlayer) for pod in pods] != modes:
        raise InputError(
            f"A scan uses only some modes of probe {probe.ID} or object {obj.ID}. Give scans that "
            "share one the same coherence.num_probe_modes and coherence.num_object_modes."
        )
    if tuple(pods[0].pr_view.shape) != probe.data.shape[1:]:
        raise InputError(f"Scans that share probe {probe.ID} need the same data.shape.")
    return geometries


def _optics(geometries: list[Any], probe: Any) -> FarField | list[Propagator]:
    first = geometries[0]
    if len(geometries) == 1 and first.resample == 1 and probe.dtype == np.complex64:
        far_field = _as_far_field(first.propagator, probe.shape[1:])
        if far_field is not None:
            return far_field
    return [
        Propagator(each.propagator.fw, each.propagator.bw, each.downsample, each.upsample)
        for each in geometries
    ]


def _as_far_field(propagator: Any, shape: tuple[int, ...]) -> FarField | None:
    """The same optics in the form that the compiled path takes, if a trial wave bears that out."""
    carrier = fft_carrier(propagator)
    if np.shape(carrier) != shape:
        return None
    rows, columns = carrier[:, 0], carrier[0] / carrier[0, 0]
    wave = np.random.default_rng(0).standard_normal(shape).astype(np.complex64)
    ours = fft.fft2(wave * np.outer(rows, columns), norm="ortho")
    if not np.allclose(np.abs(ours), np.abs(propagator.fw(wave)), rtol=0, atol=1e-4):
        return None
    return FarField(rows.astype(np.complex64), columns.astype(np.complex64))
