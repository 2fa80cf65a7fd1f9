"""ePIE and LoRePIE: Algorithm 1 of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError
from .compiled import CompiledVisitor, frame_table
from .crew import Crew
from .general import GeneralVisitor
from .rule import PatchDenoiser, Rule
from .scan import Scan


@dataclass
class Pie:
    object_step: float
    probe_step: float
    denoiser: PatchDenoiser | None = None
    seed: int = 0
    merges: int | None = None
    update_object_first: bool = False
    finished = False

    def sweep(self, scans: Sequence[Scan], crew: Crew, index: int) -> list[NDArray]:
        rule = Rule(self.object_step, self.probe_step, self.denoiser, self.update_object_first)
        errors = []
        for scan in scans:
            order = np.random.default_rng((self.seed, index)).permutation(len(scan.frames))
            table = frame_table(scan)
            visitor = (
                GeneralVisitor(scan, rule) if table is None else CompiledVisitor(scan, table, rule)
            )
            found = visitor.visit(order, scan.corners()[order], scan.obj, scan.probe)
            errors.append(found[np.argsort(order)])
            if not np.isfinite(scan.obj).all():
                raise DivergenceError("The reconstruction diverged. Lower the steps.")
        return errors

    def finish(self, scans: Sequence[Scan], crew: Crew) -> None:
        pass

    def state(self) -> dict[str, NDArray]:
        return {}

    def restore(self, state: dict[str, NDArray]) -> None:
        pass

    def report(self) -> dict[str, float]:
        return {}
