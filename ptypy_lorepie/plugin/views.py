"""Ptypy's views and storages as the solver's scans. No frame is copied."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .. import physics
from ..errors import InputError
from ..model.geometry import Geometry
from ..model.instrument import Estimate, Instrument
from ..model.scan import FarField, Propagator, Scan
from ..output.ptyr_writer import NO_FRAMES
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..solver.slices import projected
from .internals import fft_carrier
from .loader import LoRePIELoader
from .pods import check_modes, geometries_of, is_empty
from .slices import SliceStack, stack_of


class ViewedScan:
    """The diffraction views that share a probe, an object and a geometry, on all ranks."""

    def __init__(self, views: list[Any], earlier: "ViewedScan | None" = None) -> None:
        """It goes on from the `earlier` one, which may have had other frames."""
        pod = views[0].pod
        if pod.model.ptyscan.info.get("experimentID") == NO_FRAMES:
            raise InputError(
                f"Scan '{pod.model.label}' has no frames, since a result holds none. To go on from "
                "it, call electron_scan(frames, probe=result, object=result, ...)."
            )
        self._probe_storage, self._object_storage = pod.pr_view.storage, pod.ob_view.storage
        self.experiment = experiment_of(pod.model)
        # Ptypy holds stand-ins for the frames that were left out.
        left_out = set(self.experiment.left_out.tolist()) if self.experiment else ()
        used = (view for view in views if view.active and not is_empty(view))
        self.views = [view for view in used if view.layer not in left_out]
        for view in (views[0], *self.views):
            check_modes(view)
        self._object_views = [view.pod.ob_view for view in self.views]
        geometries = geometries_of(views[0])
        self._geometries = geometries
        self.key = _key(views[0])
        self._nominal: dict[str, NDArray] | None = earlier._nominal if earlier else None
        self._stack: SliceStack | None = None
        self.scan: Scan = Scan(
            frames=[view.data for view in self.views],
            centres_px=np.zeros((len(self.views), 2)),
            probe=self._probe_storage.data,
            obj=self._object_storage.data,
            optics=_optics(geometries, self._probe_storage.data),
            masks=[view.pod.mask for view in self.views],
            exits=[[pod.exit for pod in view.pods.values()] for view in self.views],
            instrument=earlier.scan.instrument if earlier else self._instrument(),
            pixel_size=float(self._object_storage.psize[0]),
            numbers=np.array([view.layer for view in self.views], np.intp),
        )
        self._read = self.scan.obj, self.scan.centres_px.copy()
        plain = len(geometries) == 1 and geometries[0].resample == 1
        near_field = self.experiment.near_field if self.experiment else None
        if plain and near_field and geometries[0].distance == pod.model.ptyscan.info.distance:
            self.scan.optics = near_field

    def check_slices(self, count: int | None) -> None:
        storage, others = self._object_storage, self._geometries[1:]
        for refused, what in (
            (len(storage.data) > 1, "object modes. Set coherence.num_object_modes to 1"),
            (others, "several energies. Leave out coherence.energies"),
            (np.ptp(storage.psize) > 1e-5 * storage.psize[0], "oblong pixels. Use square frames"),
        ):
            if refused:
                raise InputError(f"number_of_slices={count or 'auto'} cannot be used with {what}.")

    def cut(self, ptycho: Any, count: int | None, thickness: float) -> None:
        """Take the object as `count` slices, `thickness` metres apart, or as many as are found."""
        self.check_slices(count)
        storage = self._object_storage
        if count is None:
            self.scan.instrument.terms.setdefault("thickness", Estimate(0.0, "assumed"))
            self._stack = (
                stack_of(ptycho, storage, self.scan.slices) if self.scan.slices > 1 else None
            )
            return
        self._stack = stack_of(ptycho, storage, count)
        self.scan.instrument.terms |= {
            "slices": Estimate(count, "given"),
            "thickness": Estimate(count * thickness, "given"),
        }

    def note_nominal_positions(self) -> None:
        """Before Ptypy refines them."""
        now = {view.ID: view.coord.copy() for view in self._object_views}
        self._nominal = now | (self._nominal or {})

    def publish(self, ptycho: Any, pool: WorkerPool) -> None:
        """Show Ptypy any new positions and grid, and the product of any slices."""
        scan, storage = self.scan, self._object_storage
        obj, centres = self._read
        if scan.obj is not obj:
            storage.fill(projected(scan))
            storage.origin = scan.origin / scan.pixel_size * storage.psize
            self._stack = stack_of(ptycho, storage, scan.slices) if scan.slices > 1 else None
            if self._stack is not None:
                self._stack.hold(scan.obj, storage)
        if any(pool.gather(not np.array_equal(scan.centres_px, centres))):
            metres = storage.origin + scan.centres_px * storage.psize
            move_views(ptycho, dict(zip((v.ID for v in self.views), metres, strict=True)), pool)
        if self._stack is not None:
            storage.data[:] = self._stack.product()

    def slices(self) -> dict[str, NDArray]:
        return {} if self._stack is None else {self.object_name: self._stack.slices.copy()}

    @property
    def object_name(self) -> str:
        return str(self._object_storage.ID)

    @property
    def wavelength(self) -> float:
        return float(self._geometries[0].lam)

    def refresh(self) -> None:
        """Follow what Ptypy or a script has done to the probe, the object and the positions."""
        for storage in (self._probe_storage, self._object_storage):
            storage.data = np.ascontiguousarray(storage.data)
        self.scan.probe, self.scan.obj = self._probe_storage.data, self._object_storage.data
        if self._stack is not None:
            self._stack.follow(self._object_storage)
            self.scan.obj = self._stack.slices
        self._read = self.scan.obj, self._read[1]
        self.read_positions(slice(None))
        corners, side = self.scan.corners(), self.scan.probe.shape[1:]
        if (corners < 0).any() or (corners + side > self.scan.obj.shape[1:]).any():
            raise InputError(
                f"A view lies beyond the edge of object {self.object_name}. After moving views, "
                "call ptycho.obj.reformat(), and keep the object's views active."
            )
        # The scan's pixel is the storage's along y, so lengths along x are in proportion.
        self.scan.origin = -self._in_pixels([0, 0])[0] * self.scan.pixel_size
        if self._nominal is not None:
            self.scan.nominal_px = self._in_pixels(
                [self._nominal[v.ID] for v in self._object_views]
            )

    def read_positions(self, frames: slice) -> None:
        metres = [view.coord for view in self._object_views[frames]]
        self.scan.centres_px[frames] = self._read[1][frames] = self._in_pixels(metres)

    def _in_pixels(self, metres: list[Any]) -> NDArray:
        storage = self._object_storage
        return (np.reshape(metres, (-1, 2)) - storage.origin) / storage.psize

    def _instrument(self) -> Instrument:
        """What our loader has prepared, or else the little that Ptypy knows."""
        geometry = self._geometries[0]
        if self.experiment is None:
            window = self._probe_storage.data.shape[1] * self._object_storage.psize[0]
            energy, angle = physics.photon_energy_ev(geometry.lam), geometry.lam / window
            known = {"energy_ev": float(energy), "xray": True, "detector_pixel": float(angle)}
            return Instrument(Geometry().with_values("given", **known))
        instrument = self.experiment.instrument.copy()
        if descan := instrument.terms.get("descan"):
            instrument.terms["descan"] = replace(descan, value=descan.value * geometry.resample)
        if geometry.resample != 1:
            instrument.disc = None
        return instrument


def move_views(ptycho: Any, positions: dict[str, NDArray], pool: WorkerPool) -> None:
    """Give every mode on every rank the `positions` that each rank has for its own frames."""
    for theirs in pool.gather(positions):
        for name, position in theirs.items():
            for pod in ptycho.diff.views[name].pods.values():
                pod.ob_view.coord = position
                pod.ob_view.storage.update_views(pod.ob_view)


def experiment_of(model: Any) -> Experiment | None:
    """That of a scan model whose loader is ours."""
    return model.ptyscan.experiment if isinstance(model.ptyscan, LoRePIELoader) else None


def view_scans(
    diffraction_views: dict[str, Any], pool: WorkerPool, earlier: Sequence[ViewedScan] = ()
) -> list[ViewedScan]:
    """Those with frames, in the order in which Ptypy made the views, so that new follow old."""
    groups = defaultdict(list)
    for view in diffraction_views.values():
        groups[_key(view)].append(view)
    before = {viewed.key: viewed for viewed in earlier}
    found = [ViewedScan(views, before.get(key)) for key, views in groups.items()]
    frames = np.sum(pool.gather([len(viewed.views) for viewed in found]), axis=0)
    return [viewed for viewed, count in zip(found, frames, strict=True) if count]


def only_grew(earlier: Sequence[ViewedScan], now: Sequence[ViewedScan]) -> bool:
    """Whether frames have at most arrived, behind those that there were."""
    return len(now) >= len(earlier) and all(
        old.key == new.key and old.views == new.views[: len(old.views)]
        for old, new in zip(earlier, now, strict=False)
    )


def _key(view: Any) -> tuple[Any, Any, Any]:
    pod = view.pod
    return pod.pr_view.storage, pod.ob_view.storage, pod.geometry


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
