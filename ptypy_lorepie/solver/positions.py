"""Position refinement, for any method."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..findings import Finding
from ..model.coherence import with_source_modes
from ..model.forward import patch_at, power, shifted
from ..model.gradients import GradientModel, Gradients
from ..model.instrument import Estimate
from ..model.multislice import to_entrance
from ..model.scan import NearField, Scan
from ..parallel.pool import WorkerPool
from .adaptive.method import Adaptive
from .gradient_pass import rounded_shifts
from .method import Halves, Method
from .noise_model import NoiseModel
from .schedule import FIRST_ADAPTIVE_POSITION_SWEEP, FIRST_POSITION_SWEEP
from .validation import Validation

_LONGEST_STEP_PX = 1.0
# The finest detail of an unregularised object is the frame's own noise, which would pin it.
_SMOOTHING_PX = 0.7
# A frame measures the modulus alone, and so about half of any change in its wave.
_MEASURED_SHARE = 0.5
# A hologram may measure all of it, and in detail so fine that smoothing halves its slope.
_NEAR_FIELD_SHARE = 2.0
_SETTLED_PX = 0.01
_PIXELS_AT_ONCE = 2**16


@dataclass
class RefiningPositions:
    """`method`, with a step for every position after each sweep of one scan.

    Each position is drawn toward its nominal one by as much as the positions' scatter falls short
    of the noise of their estimates. So good positions stay, however low the dose.
    The scan must have its `nominal_px`.
    """

    method: Method
    _noise: NoiseModel | None = field(default=None, init=False)
    _growth_px: float = field(default=np.inf, init=False)
    _moved_px: float = field(default=0.0, init=False)
    scatter_px: tuple[float, float] = field(default=(0.0, 0.0), init=False)
    """Along one axis: the deviation of the true positions, and the error of a refined one."""

    @property
    def subpixel(self) -> bool:
        return self.method.subpixel

    @property
    def finished(self) -> bool:
        return self.method.finished and abs(self._growth_px) < _SETTLED_PX

    @property
    def validation(self) -> Validation | None:
        return self.method.validation

    @property
    def findings(self) -> Sequence[Finding]:
        return self.method.findings

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        first = FIRST_POSITION_SWEEP
        if isinstance(self.method, Adaptive):
            first = max(first, min(FIRST_ADAPTIVE_POSITION_SWEEP, self.method.most_sweeps // 4))
            self.method.may_stop = abs(self._growth_px) < _SETTLED_PX
        errors = self.method.sweep(scans, pool, index)
        if index >= first:
            (scan,) = scans
            self._refine(scan, pool)
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        if isinstance(self.method, Adaptive):
            self.method.may_stop = abs(self._growth_px) < _SETTLED_PX
        self.method.finish(scans, pool)

    def halves(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Halves]:
        return self.method.halves(scans, pool)

    def state(self) -> dict[str, NDArray]:
        return self.method.state() | {"moves_px": np.array([self._growth_px, self._moved_px])}

    def restore(self, state: dict[str, NDArray]) -> None:
        self._growth_px, self._moved_px = map(float, state["moves_px"])
        self.method.restore(state)

    def report(self) -> dict[str, float]:
        return self.method.report() | {"position_change_px": self._moved_px}

    def _refine(self, scan: Scan, pool: WorkerPool) -> None:
        def mean(values: NDArray) -> NDArray:
            """Over the frames of all ranks."""
            totals = pool.sum(np.append(values.sum(axis=0), len(values)))
            return totals[:-1] / totals[-1]

        nominal = scan.nominal_px
        assert nominal is not None
        if self._noise is None:
            self._noise = NoiseModel.of(scan, pool)
        if "poisson_offset" not in scan.instrument.terms:
            # ePIE has no model of the noise, and by its misfit positions chase sparse counts.
            offset = Estimate(self._noise.offset(0), "assumed")
            scan = replace(scan, instrument=scan.instrument.copy(poisson_offset=offset))
        gradients, curvatures, misfits = pulls_on_positions(scan, pool)
        (self._noise.misfit,) = mean(misfits)
        noise = self._noise.dispersion(scan.instrument) / 4
        offsets = scan.centres_px - nominal
        # Each frame's own estimate, weighted by its curvature, varies by scatter and by noise.
        estimates = gradients + np.einsum("fab,fb->fa", curvatures, offsets)
        excess = np.sum(estimates**2, axis=1) - noise * np.trace(curvatures, axis1=1, axis2=2)
        scatter = mean(excess)[0] / (mean(np.sum(curvatures**2, axis=(1, 2)))[0] + 1e-300)
        steps = -offsets / 2
        if scatter > 0:
            stiffness = noise / scatter + 1e-6 * mean(curvatures[:, 0, 0])[0]
            variance = mean(np.linalg.inv(curvatures + stiffness * np.eye(2))[:, 0, 0])[0] * noise
            self.scatter_px = float(scatter**0.5), float(variance**0.5)
            penalised = (gradients - stiffness * offsets)[..., None]
            steps = np.linalg.solve(curvatures + stiffness * np.eye(2), penalised)[..., 0]
        steps = np.clip(steps, -_LONGEST_STEP_PX, _LONGEST_STEP_PX)
        steps -= mean(steps)
        if isinstance(scan.optics, NearField):
            # Here a stretch of the scan is as good as a lens in the object, which would grow.
            places = nominal - mean(nominal)
            spread, along = (
                mean((places[:, :, None] * other[:, None]).reshape(-1, 4)).reshape(2, 2)
                for other in (places, steps)
            )
            linear = np.linalg.lstsq(spread, along, rcond=None)[0]
            steps -= places @ (linear + linear.T) / 2
        scan.centres_px[:] = scan.within_object(scan.centres_px + steps)
        # Steps jitter for ever at low dose, but the distance that they have covered stops growing.
        moved_px = float(mean((scan.centres_px - nominal) ** 2).sum() ** 0.5)
        self._growth_px, self._moved_px = moved_px - self._moved_px, moved_px


def pulls_on_positions(scan: Scan, pool: WorkerPool) -> tuple[NDArray, NDArray, NDArray]:
    """For each frame, the gradient in its position, the 2 x 2 curvature, and the misfit."""
    scan = with_source_modes(scan)
    count, shape, corners = len(scan.frames), scan.probe.shape, scan.corners()
    gradients, curvatures, misfits = np.zeros((count, 2)), np.zeros((count, 2, 2)), np.zeros(count)
    near = isinstance(scan.optics, NearField)
    share = _NEAR_FIELD_SHARE if near else _MEASURED_SHARE
    smooth = ndimage.gaussian_filter(scan.obj, (0, _SMOOTHING_PX, _SMOOTHING_PX))
    slopes = np.stack(np.gradient(smooth, axis=(1, 2)))
    entering = to_entrance(scan.probe, scan.slices, scan.gap)
    modulus = np.sqrt(power(scan.probe).sum(axis=0))
    exact = scan.shifts_px()
    shifts = exact if near else rounded_shifts(exact)
    of_probe, of_patch = scan.shared_shift(shifts)
    order, size = np.lexsort(of_probe.T), max(_PIXELS_AT_ONCE // (len(scan.obj) * modulus.size), 1)
    # Slices move together, so their changes to the wave add before they are squared.
    changes = (slopes / scan.obj).sum(1) if scan.slices > 1 else None

    def seen(images: NDArray, frames: NDArray) -> NDArray:
        """(..., frame, row, column)."""
        patches = (shifted(patch_at(images, corners[n], shape), of_patch[n]) for n in frames)
        return np.stack(list(patches), axis=-3)

    def pull(frames: NDArray, probe: NDArray, model: GradientModel) -> None:
        patches, slope = seen(scan.obj, frames), seen(slopes, frames)
        # One under the other, they make an object in which no two frames overlap.
        obj, places = patches.reshape(len(patches), -1, shape[2]), np.arange(len(frames))
        sums = Gradients.zeros(obj, probe)
        errors = model.add(frames, np.outer(places, (shape[1], 0)), 0 * places, obj, probe, sums)
        misfits[frames] = errors[:, 2]
        lit = (slope if changes is None else seen(changes, frames)) * modulus
        gradients[frames] = (
            _by_frame(slope) @ _by_frame(sums.obj[0].reshape(1, *patches.shape)).swapaxes(1, 2)
        )[..., 0]
        lit = _by_frame(lit)
        curvatures[frames] = share * (lit @ lit.swapaxes(1, 2))

    def work(job: tuple[NDArray, GradientModel]) -> None:
        own, model = job
        for alike in np.split(own, np.flatnonzero(np.diff(of_probe[own], axis=0).any(axis=1)) + 1):
            probe = shifted(entering, of_probe[alike[0]]) if len(alike) else entering
            for at in range(0, len(alike), size):
                pull(alike[at : at + size], probe, model)

    models = GradientModel.for_threads(scan, pool.workers)
    pool.map(work, zip(np.array_split(order, len(models)), models, strict=True))
    # The gradient was taken at the rounded shift.
    return gradients - np.einsum("fab,fb->fa", curvatures, exact - shifts), curvatures, misfits


def _by_frame(waves: NDArray) -> NDArray:
    """(n, ..., frame, row, column) as (frame, n, real numbers), whose product is Re(a conj b)."""
    flat = np.ascontiguousarray(np.moveaxis(waves, -3, 0)).reshape(waves.shape[-3], len(waves), -1)
    return flat.view(flat.real.dtype)


def margin_px(scan_side: int) -> int:
    """The room that positions get to move in, around an object made for frames of this side."""
    return max(8, scan_side // 8)
