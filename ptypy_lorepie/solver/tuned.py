"""ePIE and LoRePIE as the hosts run them: with open settings found, and the result validated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding
from ..findings import solver as say
from ..model.scan import NearField, Scan
from ..parallel.pool import WorkerPool
from ..priors.denoise import Denoiser
from .method import Halves
from .pie import Pie
from .pie_trials import PieTrials
from .search import EPIE_START, FRACTIONS, LEAST_GAIN, LOREPIE_START, Choice, Search
from .trial import leads
from .validation import Validation

_MOST_VALIDATION_SWEEPS = 12
"""With the limit on a trial's frames, this keeps the validation of a large run cheap."""
_WARNING_STANDARD_ERRORS = 2


@dataclass
class TunedPie:
    """The `Method` that is `pie`, with `settings` in place of its steps and fractions.

    The search comes before the first sweep and the validation after the last. Both run on the
    side, so the image is that of a `Pie` with the chosen values, even if its denoiser has a memory.
    """

    pie: Pie
    settings: Mapping[str, float | str]
    """Both steps, and for a `Denoiser` both fractions. Each is a number or "auto"."""
    sweeps: int
    probe_start: int = 0
    """The first sweep that updates the probe."""
    subpixel: bool = field(default=False, init=False)
    finished: bool = field(default=False, init=False)
    validation: Validation | None = field(default=None, init=False)
    findings: Sequence[Finding] = field(default=(), init=False)
    _found: Choice | None = field(default=None, init=False)
    _searched_frames: float = field(default=0, init=False)
    _spent: int = field(default=0, init=False)

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        if self._free:
            frames = sum(pool.gather(sum(len(scan.frames) for scan in scans)))
            # Frames may arrive during the run, and the first few are a poor guide.
            if frames >= 2 * self._searched_frames:
                self._search(scans, pool, index)
                self._searched_frames = frames
        pie = self._build(self._choice)
        if index < self.probe_start:
            pie.probe_step = 0
        pie.restore(self.pie.state())
        errors = pie.sweep(scans, pool, index)
        self.pie.restore(pie.state())
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        # Other frames than the search's, among which the winner has had luck on its side.
        trials, pie = self._closing_trials(scans, pool), self._build(self._choice)
        self.validation, self.findings = None, ()
        if not trials.possible:
            return
        self.validation = trials.validate(pie)
        if self.validation is None:
            self.findings = [say.validation_diverged()]
        elif self._is_denoiser_given(pie):
            plain = trials.validate(replace(pie, denoiser=None))
            if plain and leads(plain, self.validation, _WARNING_STANDARD_ERRORS, LEAST_GAIN):
                given = dict.fromkeys(self._given_fractions(), "auto")
                self.findings = [say.detail_erased(self.validation.score, plain.score, given)]

    def halves(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Halves]:
        return []

    def state(self) -> dict[str, NDArray]:
        if self._found is None:
            return self.pie.state()
        search = np.array([self._searched_frames, self._spent], float)
        return self.pie.state() | {"choice": np.array(self._found), "search": search}

    def restore(self, state: dict[str, NDArray]) -> None:
        self.pie.restore(state)
        if "choice" in state:
            self._found = Choice(*map(float, state["choice"]))
            self._searched_frames, self._spent = float(state["search"][0]), int(state["search"][1])

    def report(self) -> dict[str, float]:
        if self._found is None:
            return {}
        return {name: getattr(self._found, name) for name in self._free}

    @property
    def _free(self) -> list[str]:
        return [name for name in Choice._fields if self.settings.get(name) == "auto"]

    @property
    def _start(self) -> Choice:
        return EPIE_START if self.pie.denoiser is None else LOREPIE_START

    @property
    def _choice(self) -> Choice:
        return self._with_given(self._found or self._start)

    def _with_given(self, choice: Choice) -> Choice:
        given = {name: float(value) for name, value in self.settings.items() if value != "auto"}
        return choice._replace(**given)

    def _build(self, choice: Choice) -> Pie:
        denoiser = self.pie.denoiser
        if "keep_phase" in self.settings:
            assert isinstance(denoiser, Denoiser)
            amplitude, phase = choice.keep_amplitude, choice.keep_phase
            denoiser = replace(denoiser, keep_amplitude=amplitude, keep_phase=phase)
            if amplitude == phase == 1:
                denoiser = None
        return replace(
            self.pie,
            object_step=choice.object_step,
            probe_step=choice.probe_step,
            denoiser=denoiser,
        )

    def _search(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> None:
        sweeps = max(self.sweeps - index, 1)
        trials = PieTrials(
            scans, pool, sweeps, (self.pie.seed, 0), max(self.probe_start - index, 0)
        )
        closing = self._closing_trials(scans, pool)

        def closing_cost(pie: Pie) -> int:
            plain = closing.cost(replace(pie, denoiser=None)) if self._is_denoiser_given(pie) else 0
            return closing.cost(pie) + plain

        self._found, free = self._choice, self._free
        if "object_step" in free and isinstance(scans[0].optics, NearField):
            # These frames show slow phase so weakly that it needs full steps, and no trial sees it.
            self._found = self._found._replace(object_step=1.0)
            free.remove("object_step")
        if trials.possible:
            search = Search(trials, self._build, free, closing_cost, self._spent)
            self._found, self._spent = search.best_from(self._found), search.spent

    def _closing_trials(self, scans: Sequence[Scan], pool: WorkerPool) -> PieTrials:
        seed = self.pie.seed, 1
        return PieTrials(scans, pool, self.sweeps, seed, self.probe_start, _MOST_VALIDATION_SWEEPS)

    def _given_fractions(self) -> list[str]:
        return [name for name in FRACTIONS if self.settings.get(name, 1) not in ("auto", 1)]

    def _is_denoiser_given(self, pie: Pie) -> bool:
        is_users = pie.denoiser is not None and "keep_phase" not in self.settings
        return is_users or bool(self._given_fractions())
