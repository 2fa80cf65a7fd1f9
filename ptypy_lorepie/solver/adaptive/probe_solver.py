"""How one probe, with all of its modes, moves from sweep to sweep."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from .evaluation import Evaluation
from .parts import Parts
from .probe_step import probe_step
from .step_control import StepControl


@dataclass
class ProbeSolver:
    """A checkpoint holds the fields, so each is an array or a number."""

    velocity: NDArray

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
        self.velocity *= momentum
        self.velocity += control.step_scale * probe_step(evaluations, parts.guard_probe)
        probe += self.velocity

    def restart(self) -> None:
        self.velocity[:] = 0

    def report(self) -> dict[str, float]:
        return {}
