"""How one probe, with all of its modes, moves from sweep to sweep.

Its aberrations get Newton's step. Eight numbers stand out from the noise at a dose where the
probe's pixels do not, and they can cross many radians in a few sweeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...model.aberrations import TERMS
from ...model.coherence import mixed, principal_modes
from ...model.forward import power
from ...model.prediction import predict
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..aperture import COUNT, TILTS, Pupil
from ..schedule import FIRST_ABERRATION_SWEEP
from ..score_test import ScoreTest
from ..selection import few_corners
from .evaluation import Evaluation, total
from .parts import Parts
from .probe_step import probe_step, scattered_share
from .step_control import StepControl

_SIGNIFICANT = 5.0
"""In standard deviations."""
_ABERRATION_STEP = 0.6
_SOFTENING = 0.7
"""How much of the stiffness that one step has met is still feared in the next."""
_LEAST_SCATTERED = 1e-6
"""Less is the rounding error of an empty object, on which the frames feel no aberration."""
_LONGEST_TURN = 0.4
"""In radians, rms over the aperture."""

_MIXED_BY_DESCAN = 0.4
"""The mean of 1 - sinc(y)^2 sinc(x)^2 over shifts of up to half a pixel."""
_GROUPS = [np.isin(np.arange(COUNT), places) for places in TERMS.values()]
"""The terms of each aberration."""
_NUDGE = 0.02
"""In radians, for finite differences."""
_OFFSET = 0.02
"""Of a bright pixel's counts."""


@dataclass
class ProbeSolver:
    """A checkpoint holds the fields, so each is an array or a number."""

    velocity: NDArray
    free: NDArray = field(default_factory=lambda: np.zeros(COUNT, bool))
    """The aberrations' terms that the frames have called for."""
    turn: NDArray = field(default_factory=lambda: np.zeros(COUNT))
    """Their last step."""
    slope: NDArray = field(default_factory=lambda: np.zeros(COUNT))
    """The misfit's, downhill, before that step."""
    stiffness: float = 1.0
    """The curvature that the steps have met, over Gauss and Newton's. That one is too low where
    the object is fainter than the frames show it."""
    curvature: NDArray = field(default_factory=lambda: np.zeros(0))
    """The misfit's in those terms, over the share of the probe that the object scatters."""
    phase_error: float = 0.0
    """The standard error of the least certain term, in radians rms. 0 until it is known."""

    @classmethod
    def at(cls, scan: Scan) -> "ProbeSolver":
        return cls(np.zeros_like(scan.probe))

    def ahead(self, probe: NDArray, momentum: float) -> NDArray:
        """Where momentum leads, and the next sweep looks at the frames."""
        return probe + momentum * self.velocity

    def step(
        self,
        probe: NDArray,
        evaluations: Sequence[Evaluation],
        control: StepControl,
        momentum: float,
        parts: Parts,
        pool: WorkerPool,
    ) -> None:
        """Move `probe` in place, by the evaluations of the scans that share it."""
        scan = evaluations[0].scan
        scattered = max(scattered_share(each.scan, each.corners) for each in evaluations)
        # A frame between the pixels mixes neighbours of the far field, as scattering does.
        descanned = any(each.scan.has_descan for each in evaluations)
        step = probe_step(evaluations, max(scattered, _MIXED_BY_DESCAN * descanned), parts)
        pupil, is_held = Pupil.of(scan), scan.instrument.is_given("aberrations")
        if pupil and is_held:
            step = pupil.without_aberrations(step)
        self.velocity *= momentum
        self.velocity += control.step_scale * step
        probe += self.velocity
        if pupil and not is_held and control.sweeps >= FIRST_ABERRATION_SWEEP:
            self._find_turn(pupil, evaluations, scattered, control, momentum, pool)
            if self.turn.any():
                for waves in (probe, self.velocity):
                    waves[:] = pupil.turned(waves, self.turn)
        if len(probe) > 1:
            mixing = principal_modes(probe)[1]
            for waves in (probe, self.velocity):
                waves[:] = mixed(mixing, waves)

    def _find_turn(
        self,
        pupil: Pupil,
        evaluations: Sequence[Evaluation],
        scattered: float,
        control: StepControl,
        momentum: float,
        pool: WorkerPool,
    ) -> None:
        if not scattered > _LEAST_SCATTERED:
            self.turn[:] = 0
            return
        if control.refresh_due or not self.curvature.size:
            self.curvature = _curvature(pupil, evaluations, pool) / scattered
        matrix = self.curvature * scattered
        test, noise = _aberration_test(pupil, evaluations, matrix)
        slope = test.slope
        self.phase_error = float(np.sqrt(noise * np.linalg.pinv(matrix).diagonal()[~TILTS].max()))
        self.free = test.freed(_GROUPS, self.free | TILTS, _SIGNIFICANT) & ~TILTS
        if (expected := self.turn @ matrix @ self.turn) > noise:
            met = float((self.slope - slope) @ self.turn / expected)
            self.stiffness = max(met, self.stiffness * _SOFTENING, 1.0)
        self.slope = slope
        if self.free.any():
            step = test.step(self.free | TILTS) / self.stiffness
            step *= _ABERRATION_STEP * control.step_scale
            self.turn = step + momentum * self.turn * (self.turn @ slope > 0)
            self.turn /= max(np.linalg.norm(self.turn) / _LONGEST_TURN, 1)

    def restart(self) -> None:
        self.velocity[:] = 0
        self.turn[:] = 0

    def report(self) -> dict[str, float]:
        return {"aberration_error_rad": self.phase_error} if self.phase_error > 0 else {}


def _curvature(pupil: Pupil, evaluations: Sequence[Evaluation], pool: WorkerPool) -> NDArray:
    """Gauss and Newton's matrix, sum dI dI^T / 2I over all frames, from a few of them."""
    probe = pupil.path.backward(pupil.field)
    probes = [probe, *(pupil.turned(probe, amounts) for amounts in _NUDGE * np.eye(COUNT))]
    matrix = np.zeros((COUNT, COUNT))
    for each in evaluations:
        few = each.scan.at(few_corners(each.corners))
        # Neither changes with the aberrations, and the offset stands for the background.
        few.instrument = few.instrument.without("descan", "background")
        frames, *others = pool.share(predict, [replace(few, probe=wave) for wave in probes])
        slopes = (others - frames) / (_NUDGE * np.sqrt(2 * (frames + _OFFSET * pupil.level)))
        slopes = slopes.reshape(COUNT, -1)
        matrix += (slopes @ slopes.T).astype(float) * len(each.corners) / len(frames)
    return matrix


def _aberration_test(
    pupil: Pupil, evaluations: Sequence[Evaluation], matrix: NDArray
) -> tuple[ScoreTest, float]:
    """From the gradient over all frames. With it, the slope's covariance over the curvature."""
    first, second = total(each.gradients.probe for each in evaluations)
    frames = total(each.gradients.probe_illumination for each in evaluations).mean()
    scatter = np.sum(power(pupil.path.forward(first - second)) * pupil.weights)
    slope, noise = 2 * pupil.along(first + second).astype(float), float(2 * scatter / frames)
    return ScoreTest(slope, matrix, noise * matrix), noise
