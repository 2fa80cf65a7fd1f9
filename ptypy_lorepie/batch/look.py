"""What the middle of one scan shows of the microscope, with no reconstruction."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..cleaning.frames import CleanFrames
from ..findings.calibration import is_misplaced
from ..model.geometry import Geometry
from ..parallel.pool import WorkerPool
from ..pipeline.solve import reduction_for
from ..preparation import Experiment, prepare
from ..preparation.guide import Guide
from ..settings import Settings
from ..solver.adaptive.refresh import fit_at_start
from ..solver.noise_model import NoiseModel
from .microscope import DOUBTS, FLAWS, OPTICS, Look

_MOST_FRAMES = 4096
_MOST_BAD_PIXELS = 0.01
"""More is a shadow or a cut, which each scan treats better by itself than as a mask."""


@dataclass
class _Witness(Guide):
    bad_pixels: Any = field(init=False)

    def optics(self, own: Geometry, cleaned: CleanFrames) -> Geometry:
        self.bad_pixels = ~cleaned.converter.repair.good
        return own


def look_at(data: Path, settings: Settings) -> Look | None:
    """None if the scan has a fault that would mislead the others."""
    pool, witness = WorkerPool(workers=settings.workers or 1), _Witness()
    with threadpool_limits(1):
        experiment = prepare(data, settings, pool, most_frames=_MOST_FRAMES, guide=witness)
        if is_misplaced(experiment.findings):
            return None
        values = _measured(experiment, settings, pool)
    bad = witness.bad_pixels
    is_own = "shadowed_pixels" in experiment.detector or bad.mean() > _MOST_BAD_PIXELS
    return Look(
        values,
        experiment.geometry.errors.get("rotation", 0.0),
        {each.code: each.values for each in experiment.findings if each.code in DOUBTS},
        list(bad.shape),
        [] if is_own or settings.mask is not None else np.flatnonzero(bad).tolist(),
        experiment.pixel_size,
    )


def _measured(experiment: Experiment, settings: Settings, pool: WorkerPool) -> dict[str, Any]:
    geometry, flaws = experiment.geometry, experiment.detector
    if settings.method == "adaptive" and settings.detector_blur is None:
        flaws |= {"detector_blur": _blur_px(experiment, settings, pool) * experiment.binning}
    values = {n: geometry.value(n) for n in OPTICS if geometry.origins.get(n) == "measured"}
    values |= {n: flaws[n] for n in FLAWS if flaws.get(n) and settings.value(n) is None}
    return {name: bool(v) if name == "transpose" else float(v) for name, v in values.items()}


def _blur_px(experiment: Experiment, settings: Settings, pool: WorkerPool) -> float:
    """As a run of its own would measure it, on the frames that it would sweep."""
    reduction = reduction_for(experiment, settings, pool)
    scan = (reduction.reduced(experiment, pool) if reduction else experiment).start()
    fit_at_start(scan, NoiseModel.of(scan, pool), False, pool)
    found = reduction.full_instrument(scan.instrument, experiment) if reduction else scan.instrument
    return float(found.value("blur_px", 0.0))
