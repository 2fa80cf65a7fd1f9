"""What the engines share: a solver `Method`, run on Ptypy's data and ranks."""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

from numpy.typing import NDArray
from ptypy import utils as u
from ptypy.core import manager
from ptypy.engines.base import PositionCorrectionEngine

from .. import __version__
from ..conclusion import conclude
from ..errors import InputError
from ..findings import Finding
from ..findings import run as say
from ..findings.hosts import OTHER_LOADER, OUR_LOADER, speaking_to
from ..model.instrument import Estimate
from ..model.scan import Scan, sharing
from ..output.ptyr_writer import FORMAT_VERSION, halves_record, outcome_record
from ..parallel.ranks import failing_together
from ..pipeline.progress import Progress
from ..solver.method import Method
from ..solver.terms import with_given
from ..solver.worker import BeforeVisit
from .internals import overridden, refiner
from .pods import not_honoured, wiring
from .positions import check_ranks_agree, drop_if_futile, refining, start_if_set
from .ranks import ptypys_pool
from .saving import prepare_to_save, unsaved_positions
from .slices import slicing
from .views import ViewedScan, experiment_of, only_grew, view_scans
from .warn import warn


class SolverEngine(PositionCorrectionEngine):
    """
    The host of a solver method. A subclass supplies `make_method` and `CITATION`.

    Defaults:

    [random_seed]
    default = None
    type = int, None
    lowlim = 0
    help = Seed of every random choice
    doc = If None, one is drawn, and saved in runtime.lorepie.

    [number_of_slices]
    default = None
    type = int, str, None
    help = Slices of a thick specimen, for AdaptiveLoRePIE only
    doc = "auto" measures the thickness. If None, 1, or 2 where a slice_thickness is given.

    [slice_thickness]
    default = None
    type = float, list, tuple, None
    help = Metres from one slice to the next. A list must hold equal values

    [probe_support]
    default = None
    type = float, None
    lowlim = 0.0
    help = Valid probe area as a fraction of the probe frame, applied after each sweep

    [position_refinement.record]
    default = True
    type = bool
    help = Save the positions with the result, whether refined or not

    """

    CITATION: ClassVar[dict[str, Any]]
    numiter: int
    SUPPORTED_MODELS = (
        manager.Full,
        manager.Vanilla,
        manager.GradFull,
        manager.BlockFull,
        manager.BlockVanilla,
        manager.BlockGradFull,
    )

    def __init__(self, ptycho_parent: Any, pars: Any = None) -> None:
        if pars and type(pars.get("position_refinement")) is dict:
            # Ptypy's validation passes a plain dictionary, and its engines then drop it.
            pars = u.Param(pars, position_refinement=u.Param(pars["position_refinement"]))
        # Not super(): among a subclass's bases is the class that refuses MPI.
        PositionCorrectionEngine.__init__(self, ptycho_parent, pars)
        self.pool = ptypys_pool()
        with self._hosting():
            self._refuse_unknown(pars)
            self.check_whole_number("random_seed", 0)
            seed = secrets.randbits(32) if self.p.random_seed is None else int(self.p.random_seed)
            self.seed = self.pool.gather(seed)[0]
            if self.p.number_of_slices != "auto":
                self.check_whole_number("number_of_slices", 1)
            self.check_parameters()
            start_if_set(self)
            prepare_to_save(ptycho_parent)
            self._slices, self._spacing = slicing(self.p.number_of_slices, self.p.slice_thickness)
        self._given = set(pars or ())
        self._viewed: list[ViewedScan] = []
        self._wiring: list[Any] = []
        self._unused: list[str] = []
        self._settled_at: int | None = None
        ptycho_parent.citations.add_article(**self.CITATION)

    def check_parameters(self) -> None:
        """Refuse bad values before any engine of the run has started."""

    def unused(self, given: set[str]) -> list[str]:
        """Those of the `given` parameters that will have no effect."""
        return []

    def given(self) -> dict[str, Any]:
        """The parameters that give a term of the instrument, under the command's names."""
        return {}

    def held(self) -> dict[str, Estimate]:
        """Further terms that must stay as they are."""
        return {}

    def check_whole_number(self, name: str, least: int) -> None:
        value = self.p[name]
        if value is not None and not (isinstance(value, Integral) and int(value) >= least):
            raise InputError(f"{name} is {value!r}. Use a whole number from {least} up, or None.")

    def make_method(self) -> Method:
        raise NotImplementedError

    def sweep(self, scans: list[Scan], refine: BeforeVisit | None) -> list[NDArray]:
        if refine:
            for number, scan in enumerate(scans):
                for frame in range(len(scan.frames)):
                    refine(number, frame)
        return self.method.sweep(scans, self.pool, self.curiter)

    def check_scans(self) -> None:
        """Refuse what this engine cannot run, before any engine has started."""
        with self._hosting():
            for viewed in view_scans(self.ptycho.diff.views, self.pool):
                if self._slices != 1:
                    viewed.check_slices(self._slices)

    def on_rewiring(self) -> None:
        """A script has changed which frames count, or how they are formed."""

    def engine_initialize(self) -> None:
        unused = self.unused(self._given) + [f"your {name}()" for name in overridden(self)]
        if cause := drop_if_futile(self):
            unused.append(f"position_refinement ({cause})")
        if self.numiter == self._settled_at:  # The engine is run again.
            self.numiter = self.p.numiter
        self._unused = []
        self._say_unused(unused)
        super().engine_initialize()
        self._progress = Progress(True, self.pool.rank == 0)
        self.method, self._viewed = self.make_method(), []
        if self.p.position_refinement.record:
            self.ptycho.record_positions = True
        self._record()

    def engine_prepare(self) -> None:
        with self._hosting():
            check_ranks_agree(self, self.pool)
            earlier, self._wiring = self._viewed, wiring(self.ptycho)
            self._viewed = view_scans(self.di.views, self.pool, earlier)
            if not all(self.pool.gather(only_grew(earlier, self._viewed))):
                self.on_rewiring()
            on_each_rank = self.pool.gather(not_honoured(self.di.views.values()))
            self._say_unused(sorted(set().union(*on_each_rank)))
            for viewed in self._viewed:
                instrument = viewed.scan.instrument
                # An engine's pixels are those of Ptypy's frames, however they were binned.
                instrument.terms = with_given(replace(instrument, binning=1), self.given()).terms
                instrument.terms |= self.held()
                if self._slices != 1:
                    viewed.cut(self.ptycho, self._slices, self._spacing)
                if refiner(self) is not None:
                    viewed.note_nominal_positions()

    def engine_iterate(self, num: int = 1) -> dict[str, NDArray]:
        with self._hosting():
            if any(self.pool.gather(wiring(self.ptycho) != self._wiring)):
                self.engine_prepare()
                self.on_rewiring()
            if not self._viewed:
                raise InputError("There is no frame to fit: each is inactive or marked is_empty.")
            for _ in range(num):
                scans = self._scans()
                with refining(self, self._viewed, self.pool) as refine:
                    errors = self.sweep(scans, refine)
                self._publish()
                self.constrain_probe()
                self.curiter += 1
        if self.method.finished and self.ptycho.model.end_of_scan:
            self.numiter = self._settled_at = self.curiter
        return {
            view.ID: error
            for viewed, rows in zip(self._viewed, errors, strict=True)
            for view, error in zip(viewed.views, rows, strict=True)
        }

    def constrain_probe(self) -> None:
        for storage in self.pr.storages.values():
            self.support_constraint(storage)

    def engine_finalize(self) -> None:
        with self._hosting():
            scans, method = self._scans(), self.method
            method.finish(scans, self.pool)
            self._publish()
            told = self.told()
            concluded = conclude(method, scans, self.pool, told)
        # Not through Ptypy's logger, which hides warnings at its default level.
        # Not through Ptypy's logger, which hides warnings at its default level.
        self._progress.tell(*(found for found in concluded.findings if found not in told))
        names = [self._viewed[user].object_name for user, *_ in sharing(scans, "obj")]
        self._record(
            **concluded.report,
            **outcome_record(concluded, method.validation, scans[0].instrument, concluded.misfit),
            halves=halves_record(dict(zip(names, concluded.halves, strict=False))),
            # By this, `load_result` knows whether another engine has changed the object since.
            iterations=int(self.alliter),
            **self._depth(),
            **unsaved_positions(self.ptycho),
        )

    def told(self) -> list[Finding]:
        """What our loader has found, and what this engine has warned of."""
        experiments = dict.fromkeys(viewed.experiment for viewed in self._viewed)
        found = [found for each in experiments if each for found in each.findings]
        return found + ([say.parameters_unused(self.p.name, self._unused)] if self._unused else [])

    def _say_unused(self, unused: list[str]) -> None:
        if new := [each for each in unused if each not in self._unused]:
            self._unused += new
            warn(say.parameters_unused(self.p.name, new))

    @contextmanager
    def _hosting(self) -> Iterator[None]:
        """All ranks fail together, and settings are named as the script's loaders take them."""
        is_ours = all(map(experiment_of, self.ptycho.model.scans.values()))
        with speaking_to(OUR_LOADER if is_ours else OTHER_LOADER), failing_together(self.pool.comm):
            yield

    def _depth(self) -> dict[str, Any]:
        slices = {name: each for viewed in self._viewed for name, each in viewed.slices().items()}
        if not slices:
            return {}
        scan, wavelength = self._viewed[0].scan, self._viewed[0].wavelength
        spacing = self._spacing or scan.instrument.value("thickness") / scan.slices
        return {"slices": slices, "slice_thickness": spacing, "wavelength": wavelength}

    def _publish(self) -> None:
        for viewed in self._viewed:
            viewed.publish(self.ptycho, self.pool)

    def _scans(self) -> list[Scan]:
        for viewed in self._viewed:
            viewed.refresh()
        return [viewed.scan for viewed in self._viewed]

    def _refuse_unknown(self, pars: Any) -> None:
        """`Ptycho.run(epars=...)` skips Ptypy's own validation."""
        refinement = (pars or {}).get("position_refinement")
        for owner, given, known in (
            (self.p.name, pars, self.DEFAULT),
            ("position_refinement", refinement, self.DEFAULT.position_refinement),
        ):
            if isinstance(given, Mapping) and (unknown := sorted(set(given) - set(known))):
                raise InputError(
                    f"{owner} has no parameter {', '.join(unknown)}. "
                    f"It takes {', '.join(sorted(known))}."
                )

    def _record(self, **outcome: Any) -> None:
        """Put what is needed to repeat the run where Ptypy saves it with the result."""
        record = self.ptycho.runtime.setdefault("lorepie", {})
        record[str(getattr(self, "label", self.p.name))] = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "random_seed": self.seed,
            "ranks": self.pool.size,
            **self.method.report(),
            **outcome,
        }
