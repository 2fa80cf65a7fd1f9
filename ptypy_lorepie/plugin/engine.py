"""The paper's algorithm as a Ptypy engine."""

import math
from numbers import Real
from typing import Any

from numpy.typing import NDArray
from ptypy.engines import register
from ptypy.engines.stochastic import EPIE

from ..errors import InputError
from ..model.scan import Scan
from ..output import citations
from ..priors.denoise import Denoiser
from ..solver.pie import Pie
from ..solver.search import FRACTIONS
from ..solver.tuned import TunedPie
from ..solver.visit import PatchDenoiser
from ..solver.worker import BeforeVisit
from .base import SolverEngine
from .internals import epie_steps, start_epie

_BASES = ("amplitude_basis", "phase_basis")
_EPIE_NAMES = {"object_step": "beta", "probe_step": "alpha"}


@register()
class LoRePIE(SolverEngine, EPIE):
    """
    ePIE with an l0 denoiser after every position (Moshtaghpour et al.).

    Defaults:

    [name]
    default = LoRePIE
    type = str
    help =

    [keep_amplitude]
    default = 'auto'
    type = float, str
    help = Fraction of the amplitude's terms that survive in each patch, or "auto" to search

    [keep_phase]
    default = 'auto'
    type = float, str
    help = Fraction of the phase's terms that survive in each patch, or "auto" to search

    [amplitude_basis]
    default = dct
    type = str
    help = Basis for the amplitude: dct, dft or an orthogonal wavelet such as db4

    [phase_basis]
    default = dct
    type = str
    help = Basis for the phase, likewise

    [denoiser]
    default = None
    type = function, partial, method, None
    help = A function from a complex patch to its denoised form, in place of the l0 denoiser
    doc = Wrap a callable object in a lambda, since Ptypy accepts only functions.

    [object_step]
    default = None
    type = float, str, None
    help = Step size of the object update, or "auto" to search. If None, beta

    [probe_step]
    default = None
    type = float, str, None
    help = Step size of the probe update, or "auto" to search. If None, alpha

    [alpha]
    default = 1.0
    type = float
    lowlim = 0.0
    help = Step size of the probe update, as in EPIE, unless probe_step is set

    [beta]
    default = 1.0
    type = float
    lowlim = 0.0
    help = Step size of the object update, as in EPIE, unless object_step is set

    [update_object_first]
    default = False
    type = bool
    help = Update the object before the probe, as EPIE does. The paper does the reverse

    [merges]
    default = None
    type = int, None
    lowlim = 1
    help = Merges of the MPI ranks in each sweep. If None, it follows from the number of ranks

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

    # The last two defaults are repeated because Ptypy reads EPIE's after SolverEngine's.

    CITATION = citations.LOREPIE
    method: TunedPie

    def __init__(self, ptycho_parent: Any, pars: Any = None) -> None:
        super().__init__(ptycho_parent, pars)
        start_epie(self)

    def check_parameters(self) -> None:
        if self.p.number_of_slices != 1 and (self.p.number_of_slices or self.p.slice_thickness):
            raise InputError(
                "LoRePIE takes the specimen as thin. For number_of_slices and slice_thickness, "
                "use the engine AdaptiveLoRePIE."
            )
        self._denoiser()
        self.check_whole_number("merges", 1)
        for step, older in _EPIE_NAMES.items():
            name = older if self.p[step] is None else step
            is_number = isinstance(self.p[name], Real) and 0 <= self.p[name] < math.inf
            if not (is_number or self.p[step] == "auto"):
                raise InputError(
                    f"{name} is {self.p[name]!r}. Use a number from 0 up, such as 0.1, "
                    f'or {step}="auto".'
                )

    def unused(self, given: set[str]) -> list[str]:
        return [
            f"{older} ({step} takes its place)"
            for step, older in _EPIE_NAMES.items()
            if older in given and self.p[step] not in (None, self.p[older])
        ]

    def make_method(self) -> TunedPie:
        return TunedPie(
            Pie(denoiser=self._denoiser(), seed=self.seed), self._settings(), self.p.numiter
        )

    def sweep(self, scans: list[Scan], refine: BeforeVisit | None) -> list[NDArray]:
        # Read afresh, since a script may change the parameters between iterations.
        p, method, pie = self.p, self.method, self.method.pie
        method.settings, method.probe_start = self._settings(), p.probe_update_start
        method.sweeps = max(self.numiter, self.curiter + 1)
        pie.denoiser, pie.merges, pie.before_visit = self._denoiser(), p.merges, refine
        pie.update_object_first = p.update_object_first
        pie.object_norm_is_global = p.object_norm_is_global
        pie.photon_error = p.compute_log_likelihood
        return method.sweep(scans, self.pool, self.curiter)

    def constrain_probe(self) -> None:
        super().constrain_probe()
        self.center_probe()

    def _record(self, **outcome: Any) -> None:
        prior = {name: self.p[name] for name in _BASES} | {"denoiser": self.p.denoiser is not None}
        super()._record(**outcome, settings=self._settings() | prior)

    def _settings(self) -> dict[str, float | str]:
        steps = zip(_EPIE_NAMES, epie_steps(self), strict=True)
        settings = {name: older if self.p[name] is None else self.p[name] for name, older in steps}
        if self.p.denoiser is None:
            settings |= {name: self.p[name] for name in FRACTIONS}
        return settings

    def _denoiser(self) -> PatchDenoiser:
        if self.p.denoiser is None:
            given = [name for name in FRACTIONS if self.p[name] != "auto"]
            return Denoiser(**{name: self.p[name] for name in (*given, *_BASES)})
        if not callable(self.p.denoiser):
            raise InputError("denoiser must be a function from a patch to the denoised patch.")
        for name in (*FRACTIONS, *_BASES):
            # A script may spell out the fractions that the search starts from.
            if self.p[name] not in (self.DEFAULT[name], getattr(Denoiser, name)):
                raise InputError(f"{name} has no effect on a denoiser of your own. Remove one.")
        return self.p.denoiser
