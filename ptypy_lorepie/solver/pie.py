"""ePIE and LoRePIE: Algorithm 1 of the paper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .health import checked_error
from .method import Halves
from .sweep import sweep
from .validation import Validation
from .visit import PatchDenoiser, Rule
from .worker import BeforeVisit


@dataclass
class Pie:
    """The `Method` that sweeps with fixed steps: LoRePIE with a denoiser, and ePIE without."""

    object_step: float = 1.0
    probe_step: float = 1.0
    denoiser: PatchDenoiser | None = None
    seed: int = 0
    merges: int | None = None
    update_object_first: bool = False
    object_norm_is_global: bool = False
    photon_error: bool = True
    before_visit: BeforeVisit | None = None
    subpixel: bool = field(default=False, init=False)
    finished: bool = field(default=False, init=False)
    validation: Validation | None = field(default=None, init=False)
    findings: Sequence[Finding] = field(default=(), init=False)
    _first_error: float = field(default=math.inf, init=False)

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        rule = Rule(
            self.object_step,
            self.probe_step,
            self.denoiser,
            self.update_object_first,
            self.object_norm_is_global,
            self.photon_error,
        )
        errors = sweep(scans, pool, rule, (self.seed, index), self.merges, self.before_visit)
        mend = (
            f"Lower the object step ({self.object_step:g}) or the probe step ({self.probe_step:g})"
        )
        error = checked_error(scans, errors, pool, self._first_error, mend)
        if math.isinf(self._first_error):
            self._first_error = error
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """The last sweep's estimate is the final one."""

    def halves(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Halves]:
        return []

    def state(self) -> dict[str, NDArray]:
        return {"first_error": np.array([self._first_error])}

    def restore(self, state: dict[str, NDArray]) -> None:
        self._first_error = float(state["first_error"][0])

    def report(self) -> dict[str, float]:
        return {}
