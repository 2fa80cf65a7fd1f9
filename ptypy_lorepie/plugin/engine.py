"""The paper's algorithm as a Ptypy engine."""

import math
from numbers import Real
from typing import Any

from numpy.typing import NDArray
from ptypy.engines import register
from ptypy.engines.stochastic import EPIE
from ptypy.utils.verbose import logger

from ..errors import InputError
from ..model.scan import Scan
from ..priors.denoise import Denoiser
from ..solver.pie import Pie
from ..solver.visit import PatchDenoiser
from ..solver.worker import BeforeVisit
from .base import SolverEngine
from .internals import epie_steps, start_epie

_DENOISER_SETTINGS = ("keep_amplitude", "keep_phase", "amplitude_basis", "phase_basis")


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
    default = 0.05
    type = float
    lowlim = 0.0
    uplim = 1.0
    help = Fraction of the amplitude's terms that survive in each patch

    [keep_phase]
    default = 0.05
    type = float
    lowlim = 0.0
    uplim = 1.0
    help = Fraction of the phase's terms that survive in each patch

    [amplitude_basis]
    default = dct
    type = str
    help = Basis for the amplitude: dct, dft or an orthogonal wavelet such as db4

    [phase_basis]
    default = dct
    type = str
    help = Basis for the phase: dct, dft or an orthogonal wavelet such as db4

    [denoiser]
    default = None
    type = function, partial, method, None
    help = A function from a complex patch to its denoised form, in place of the l0 denoiser

    [object_step]
    default = None
    type = float, None
    lowlim = 0.0
    help = Step size of the object update. If None, beta

    [probe_step]
    default = None
    type = float, None
    lowlim = 0.0
    help = Step size of the probe update. If None, alpha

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

    method: Pie

    def __init__(self, ptycho_parent: Any, pars: Any = None) -> None:
        super().__init__(ptycho_parent, pars)
        start_epie(self)

    def check_parameters(self) -> None:
        self._denoiser()
        self.check_whole_number("merges", 1)
        for step, older in (("object_step", "beta"), ("probe_step", "alpha")):
            name = older if self.p[step] is None else step
            if not (isinstance(self.p[name], Real) and 0 <= self.p[name] < math.inf):
                raise InputError(
                    f"{name} is {self.p[name]!r}. Use a number from 0 up, such as 0.1."
                )
            if name == step and self.p[older] not in (self.DEFAULT[older], self.p[step]):
                logger.warning(f"{step}={self.p[step]} takes the place of {older}={self.p[older]}.")

    def make_method(self) -> Pie:
        return Pie(*epie_steps(self), seed=self.seed)

    def sweep(self, scans: list[Scan], refine: BeforeVisit | None) -> list[NDArray]:
        # Read afresh, since a script may change the parameters between iterations.
        p, pie = self.p, self.method
        beta, alpha = epie_steps(self)
        pie.object_step = beta if p.object_step is None else p.object_step
        pie.probe_step = alpha if p.probe_step is None else p.probe_step
        if self.curiter < p.probe_update_start:
            pie.probe_step = 0
        pie.denoiser, pie.merges, pie.before_visit = self._denoiser(), p.merges, refine
        pie.update_object_first = p.update_object_first
        pie.object_norm_is_global = p.object_norm_is_global
        pie.photon_error = p.compute_log_likelihood
        return pie.sweep(scans, self.pool, self.curiter)

    def constrain_probe(self) -> None:
        super().constrain_probe()
        self.center_probe()

    def _denoiser(self) -> PatchDenoiser:
        if self.p.denoiser is None:
            return Denoiser(*(self.p[name] for name in _DENOISER_SETTINGS))
        if not callable(self.p.denoiser):
            raise InputError("denoiser must be a function from a patch to the denoised patch.")
        for name in _DENOISER_SETTINGS:
            if self.p[name] != self.DEFAULT[name]:
                raise InputError(f"{name} has no effect on a denoiser of your own. Remove one.")
        return self.p.denoiser
