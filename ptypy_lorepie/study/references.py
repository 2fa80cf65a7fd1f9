"""The object that a study's runs are judged against."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError, InputError
from ..findings.run import paper_reference
from ..metrics.area import Placed, outline, regridded, scanned_area
from ..output.ptyr import load_result
from ..output.result import Result
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.pool import WorkerPool
from ..pipeline.progress import Progress
from ..pipeline.solve import Run
from ..preparation import Experiment
from . import difference_map
from .plan import Plan
from .stopping import Stop
from .store import Store
from .subsampling import unused_frames
from .trial import plain_run

_PAPER_STEP = 0.01
_LEAST_UNUSED_SHARE = 0.1
_SHARED_NOISE = (
    "It is made from the frames that it judges, so noise that a run shares with it counts as "
    "agreement. That favours small factors and methods that do not denoise."
)


@dataclass(frozen=True)
class Reference:
    obj: NDArray[np.complex64]
    """The object, on the experiment's pixels."""
    description: str
    caveat: str
    shares_noise: bool
    """Whether it may be made from a run's own frames, so that it can give no resolution."""
    made: Result | None = None
    """The reconstruction, if the study made it."""
    covered: NDArray[np.bool_] | bool = True


def of_truth(truth: Placed, experiment: Experiment) -> Reference:
    obj = regridded(truth, experiment.origin, experiment.pixel_size, experiment.object_shape)
    caveat = "Tuning against it flatters the tuned methods, since no experiment allows that."
    return Reference(obj, "the simulation's ground truth", caveat, False)


def _of_file(path: Path, experiment: Experiment) -> Reference:
    result = load_result(path)
    if not np.isfinite(result.obj).all():
        raise InputError(f"The reference {path} holds NaN or infinite values. Give another.")
    if "ranks" not in result.provenance:
        # Our own results count from the first frame. Ptypy may move a scan, so match its middle.
        offset = _middle(experiment.positions) - _middle(outline(result))
        result = replace(result, origin=result.origin + offset, positions=result.positions + offset)
    obj = regridded(result, experiment.origin, experiment.pixel_size, experiment.object_shape)
    covered = scanned_area((outline(result) - experiment.origin) / experiment.pixel_size, obj.shape)
    caveat = (
        "If it was made from these frames, noise that a run shares with it counts as agreement."
    )
    return Reference(obj, f"the object in {path.name}", caveat, True, covered=covered)


def _middle(points: NDArray) -> NDArray:
    return (points.min(axis=0) + points.max(axis=0)) / 2


@dataclass(frozen=True)
class ReferenceBuilder:
    """Reconstructs a reference, or takes it from the store. Every rank makes the same calls."""

    plan: Plan
    seed: int
    store: Store
    pool: WorkerPool
    progress: Progress
    stop: Stop

    def build(
        self, data: Any, experiment: Experiment, data_name: str, used: list[NDArray]
    ) -> Reference:
        """The plan's reference. `used` are the frames of each factor."""
        source = self.plan.reference
        if isinstance(source, Path):
            return _of_file(source, experiment)
        if source == "truth":
            return of_truth(data, experiment)
        if source == "paper":
            return self._paper(experiment, data_name)
        return self._independent(experiment, data_name, unused_frames(experiment, used))

    def _paper(self, experiment: Experiment, data_name: str) -> Reference:
        count = self.plan.reference_iterations
        version = difference_map.ptypy_version()
        # Ptypy's version ends with the commit of whichever git folder it is imported in. Only
        # earlier releases made that a part of the name.
        name, former = (
            self.store.name_work("paper", data_name, count, self.seed, each)
            for each in (re.sub(r"(?<=\.dev)\w+$", "", version), version)
        )
        name = on_first_rank(self.pool, lambda: former if self.store.holds(former) else name)

        def reconstruct() -> Result:
            on_each_rank(self.pool, lambda: difference_map.require_room(experiment, self.pool))
            start = self._epie(experiment, data_name)
            with self.progress.sweeps("Reference, DM", 0, count) as advance:

                def on_sweep(message: str) -> None:
                    advance(message)
                    self.stop.leave_if_asked()

                made = difference_map.refine(experiment, start, count, on_sweep)
            if not np.isfinite(made.obj).all():
                raise DivergenceError("Ptypy's DM diverged. Use another --reference.")
            return made

        made = self._stored_or(reconstruct, experiment, name)
        said = paper_reference(count)
        made = replace(
            made, settings={"method": "epie, then DM"}, findings=(said,), notes=(said.message,)
        )
        return Reference(made.obj, said.message, _SHARED_NOISE, True, made)

    def _independent(self, experiment: Experiment, data_name: str, unused: NDArray) -> Reference:
        if len(unused) < _LEAST_UNUSED_SHARE * len(experiment.positions):
            raise InputError(
                f"The runs leave {len(unused)} of {len(experiment.positions)} frames, too few for "
                "an independent reference. Use fewer or larger --factors."
            )
        made = self._epie(experiment.subset(unused), self.store.name_work(data_name, unused))
        description = (
            f"{self.plan.reference_iterations} sweeps of ePIE on the {len(unused):,} frames that "
            "no run uses"
        )
        caveat = (
            "It has noise of its own, so even a perfect run would score well below 1. It lacks "
            "slow variation in the phase, so PSNR and NRMSE count against a run that recovers it. "
            "If it looks soft, it favours soft images: raise --reference-iterations."
        )
        return Reference(made.obj, description, caveat, False, made)

    def _run(self, experiment: Experiment) -> Run:
        steps = {"object_step": _PAPER_STEP, "probe_step": _PAPER_STEP}
        sweeps = self.plan.reference_iterations
        return plain_run(
            experiment, {"method": "epie", "iterations": sweeps, "seed": self.seed} | steps
        )

    def _epie(self, experiment: Experiment, data_name: str) -> Result:
        count = self.plan.reference_iterations
        name = self.store.name_work("epie", data_name, count, self.seed)

        def sweep() -> Result | None:
            run = self._run(experiment)
            with self.progress.sweeps("Reference, ePIE", 0, count) as advance:
                while not (run.finished or self.stop.asked):
                    run.sweep()
                    advance("")
            return run.result() if run.finished else None

        def reconstruct() -> Result:
            if (made := on_first_rank(self.pool, sweep)) is None:
                self.stop.leave_if_asked()
            assert made is not None
            return made

        return self._stored_or(reconstruct, experiment, name)

    def _stored_or(self, make: Callable[[], Result], experiment: Experiment, name: str) -> Result:
        arrays = ("obj", "probe", "errors")
        if found := on_first_rank(self.pool, lambda: self.store.find(name, *arrays)):
            return replace(self._run(experiment).result(), **found[1])
        made = make()
        if self.pool.rank == 0:
            self.store.create()
            self.store.save(name, {each: getattr(made, each) for each in arrays})
        return made
