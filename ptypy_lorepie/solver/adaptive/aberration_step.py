"""Newton's step in the probe's aberrations.

Eight numbers stand out from the noise at a dose where the probe's pixels do not, and they can
cross many radians in a few sweeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...model.aberrations import TERMS, shapes
from ...model.forward import ForwardModel, patch_at, power
from ...model.scan import FarField, Propagator, Scan
from ...parallel.pool import WorkerPool
from .evaluation import Evaluation, total
from .noise_model import trial_corners

COUNT = 10
"""The eight terms, and two tilts, which keep the probe in its place on the object."""
_TILTS = [8, 9]
_SIGNIFICANT = 5.0
"""In standard deviations."""
_BRIGHT, _FEWEST_PIXELS = 0.1, 25
_REACH = 1.25
"""In radii. Beyond it the terms grow no further, so that faint pixels cannot rule them."""
_NUDGE = 0.02
"""In radians, for finite differences."""
_OFFSET = 0.02
"""Of a bright pixel's counts."""


@dataclass(frozen=True)
class Pupil:
    """The probe's far field, and the phase that each term draws on it."""

    path: Propagator
    field: NDArray
    level: float
    """The counts in a bright pixel."""
    weights: NDArray
    """Each bright pixel's share of their counts, and 0 for the others."""
    rim_px: float
    terms: NDArray
    """(term, pixel). As Zernike's polynomials, they are orthonormal over the aperture."""

    @classmethod
    def of(cls, scan: Scan) -> "Pupil | None":
        """None in the near field, or where too few pixels are lit to tell the terms apart."""
        if not isinstance(scan.optics, FarField):
            return None
        path = scan.optics.propagator()
        field = path.forward(scan.probe)
        intensity = power(field).sum(axis=0)
        level = float(np.average(intensity, weights=intensity / intensity.max()))
        bright = ndimage.uniform_filter(intensity, 3) > _BRIGHT * level
        if bright.sum() < _FEWEST_PIXELS:
            return None
        weights = intensity * bright / intensity[bright].sum()
        places = np.indices(intensity.shape, np.float32)
        places -= np.tensordot(places, weights)[:, None, None]
        radii = np.hypot(*places)
        rim = float(np.sqrt(2 * np.sum(radii**2 * weights)))
        y, x = places / np.maximum(radii / _REACH, rim)
        terms = np.concatenate([[np.ones_like(y), y, x], shapes(y, x)]).reshape(COUNT + 1, -1)
        inside = terms[:, bright.ravel()] * np.sqrt(weights[bright], dtype=float)
        lower = np.linalg.cholesky(inside @ inside.T + 1e-9 * np.eye(COUNT + 1))
        mixing = np.linalg.inv(lower)[[*range(3, COUNT + 1), 1, 2]]
        return cls(path, field, level, weights, rim, mixing.astype(np.float32) @ terms)

    def turned(self, waves: NDArray, amounts: NDArray) -> NDArray:
        """`waves` with so many radians, rms, of each term added to their far field's phase."""
        phase = (amounts.astype(np.float32) @ self.terms).reshape(self.weights.shape)
        return self.path.backward(self.path.forward(waves) * np.exp(1j * phase))

    def along(self, change: NDArray) -> NDArray:
        """The inner product of a `change` to the probe with the change that each term makes."""
        return self.terms @ (self.field.conj() * self.path.forward(change)).imag.sum(axis=0).ravel()

    def without_aberrations(self, change: NDArray) -> NDArray:
        amounts = self.along(change) / power(self.field).sum()
        amounts[_TILTS] = 0
        phase = (amounts @ self.terms).reshape(self.weights.shape)
        return change - self.path.backward(1j * phase * self.field)


def curvature(pupil: Pupil, evaluations: Sequence[Evaluation], pool: WorkerPool) -> NDArray:
    """Gauss and Newton's matrix, sum dI dI^T / 2I over all frames, from a few of them."""
    probe = pupil.path.backward(pupil.field)
    nudged = [pupil.turned(probe, amounts) for amounts in _NUDGE * np.eye(COUNT)]

    def of_frame(scan: Scan, model: ForwardModel, corner: NDArray) -> NDArray:
        patch = patch_at(scan.obj, corner, probe.shape)
        frame, *others = (model.frame(wave, patch).ravel() for wave in (probe, *nudged))
        slopes = (others - frame) / (_NUDGE * np.sqrt(2 * (frame + _OFFSET * pupil.level)))
        return slopes @ slopes.T

    matrix = np.zeros((COUNT, COUNT))
    for each in evaluations:
        task = partial(of_frame, each.scan, ForwardModel.of(each.scan))
        parts = pool.for_frames(probe.shape).share(task, list(trial_corners(each.corners)))
        matrix += np.mean(parts, axis=0, dtype=float) * len(each.corners)
    return matrix


def slope_and_noise(pupil: Pupil, evaluations: Sequence[Evaluation]) -> tuple[NDArray, float]:
    """The misfit's downhill slope in each term, and its covariance over the curvature."""
    first, second = total(each.gradients.probe for each in evaluations)
    frames = total(each.gradients.probe_illumination for each in evaluations).mean()
    scatter = np.sum(power(pupil.path.forward(first - second)) * pupil.weights)
    return 2 * pupil.along(first + second).astype(float), float(2 * scatter / frames)


def newton_step(slope: NDArray, matrix: NDArray, free: NDArray[np.bool_]) -> NDArray:
    """In the `free` terms and the tilts."""
    chosen, step = np.union1d(np.flatnonzero(free), _TILTS), np.zeros(COUNT)
    step[chosen] = np.linalg.lstsq(matrix[np.ix_(chosen, chosen)], slope[chosen], 1e-3)[0]
    return step


def freed(slope: NDArray, matrix: NDArray, noise: float, free: NDArray) -> NDArray[np.bool_]:
    """`free`, and each aberration that the frames call for beyond those, by Rao's score test."""

    def gain(terms: NDArray) -> float:
        return float(slope @ newton_step(slope, matrix, terms))

    while True:
        wider = (free | np.isin(np.arange(COUNT), places) for places in TERMS.values())
        best = max(wider, key=gain)
        if not gain(best) - gain(free) > _SIGNIFICANT**2 * noise:
            return free
        free = best
