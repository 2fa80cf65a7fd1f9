"""Visits to a run of positions: compiled where the scan allows it, and otherwise in NumPy."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.compiled.frames import Frames
from ..model.fallback import loading, with_fallback
from ..model.forward import Detector, ForwardModel, patch_at
from ..model.scan import Scan
from ..priors.denoise import Denoiser
from .visit import Rule, denoise_modes, visit


class Visitor:
    """Each thread needs its own. Without a `table` of the frames, it works in NumPy."""

    def __init__(self, scan: Scan, rule: Rule, table: Frames | None) -> None:
        self._scan, self._rule, self._table = scan, rule, table

    def visit(self, frames: NDArray, corners: NDArray, obj: NDArray, probe: NDArray) -> NDArray:
        """Update `obj` and `probe` from each of `frames` in turn, and return their errors."""
        job = frames, corners, obj, probe
        with np.errstate(all="ignore"):  # Divergence is reported once, after the sweep.
            if self._table is None:
                return self._plain(*job)
            return with_fallback(lambda: self._compiled(*job), lambda: self._plain(*job))

    def _plain(self, frames: NDArray, corners: NDArray, obj: NDArray, probe: NDArray) -> NDArray:
        model, places = ForwardModel.of(self._scan, Detector()), zip(frames, corners, strict=True)
        return np.array([visit(self._scan, model, self._rule, *at, obj, probe) for at in places])

    def _compiled(self, frames: NDArray, corners: NDArray, obj: NDArray, probe: NDArray) -> NDArray:
        (kernel, *fixed), denoiser = self._kernel, self._rule.denoiser
        in_one_run = denoiser is None or self._dct_counts is not None
        # Each other layout would be compiled anew.
        frames, corners = (np.ascontiguousarray(each, np.int64) for each in (frames, corners))
        errors, place = np.zeros((len(frames), 3)), 0
        while place < len(frames):
            run = slice(place, None if in_one_run else place + 1)
            done = kernel(*fixed, frames[run], corners[run], obj, probe, errors[run])
            place += done if in_one_run else 0
            if denoiser is not None and place < len(frames):
                denoise_modes(patch_at(obj, corners[place], probe.shape), denoiser)
                place += 1
        return errors

    @cached_property
    def _dct_counts(self) -> tuple[int, int] | None:
        """The terms that the kernel keeps, with zeros for all. None if it cannot denoise."""
        denoiser, size = self._rule.denoiser, self._scan.probe[0].size
        if type(denoiser) is not Denoiser:
            return None
        if denoiser.counts(size) == (size, size):
            return 0, 0
        in_dct = denoiser.amplitude_basis == denoiser.phase_basis == "dct"
        return denoiser.counts(size) if in_dct else None

    @cached_property
    def _kernel(self) -> tuple[Any, ...]:
        with loading():
            from ..model.compiled.likelihood import Likelihood
            from ..model.compiled.workspace import make_workspace
            from .compiled import visits
        scan, rule = self._scan, self._rule
        steps = visits.Steps(
            float(rule.object_step),
            float(rule.probe_step),
            bool(rule.update_object_first),
            self._dct_counts or (0, 0),
        )
        likelihood = Likelihood.of(Detector(), photon_error=rule.photon_error)
        space = make_workspace(scan)
        return visits.visit, space, self._table, likelihood, steps
