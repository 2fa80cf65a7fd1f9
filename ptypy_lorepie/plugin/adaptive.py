"""The adaptive l0 method as a Ptypy engine."""

from numbers import Real
from typing import Any

from numpy.typing import NDArray
from ptypy.engines import register

from ..errors import InputError
from ..model.forward import MOST_BLUR_PX
from ..model.scan import Scan
from ..solver.adaptive.method import Adaptive
from ..solver.adaptive.parts import Parts
from ..solver.worker import BeforeVisit
from .base import SolverEngine
from .internals import refiner

_ONLY_FOR_EPIE = (
    "alpha",
    "beta",
    "object_norm_is_global",
    "probe_center_tol",
    "compute_log_likelihood",
)


@register()
class AdaptiveLoRePIE(SolverEngine):
    """
    An l0 method that takes its threshold, steps and stopping point from the data.

    It is this package's extension of LoRePIE, and not the paper's algorithm.

    Defaults:

    [name]
    default = AdaptiveLoRePIE
    type = str
    help =

    [numiter]
    default = 100
    type = int
    lowlim = 1
    help = The most sweeps. The engine stops sooner once the image has settled
    doc = It does not stop before probe_update_start, or before position refinement has ended.

    [probe_update_start]
    default = 0
    type = int
    lowlim = 0
    help = Number of sweeps before the probe is updated

    [subpixel]
    default = True
    type = bool
    help = Place far-field probes at fractions of a pixel
    doc = Turn it off for frames that were simulated on whole pixels, as Ptypy's own are.

    [positivity]
    default = True
    type = bool
    help = Take the phase as sparse peaks on a floor, if the image and held-out frames agree
    doc = The engine says when it does.

    [detector_blur]
    default = None
    type = float, None
    lowlim = 0.0
    help = Sigma of the detector's Gaussian point spread, in pixels of Ptypy's frames
    doc = If None, it is measured. 0 turns it off.

    [alpha]
    default = None
    type = float, None
    help = EPIE's, and not used. The steps are taken from the data
    userlevel = 2

    [beta]
    default = None
    type = float, None
    help = EPIE's, and not used. The steps are taken from the data
    userlevel = 2

    [object_norm_is_global]
    default = None
    type = bool, None
    help = EPIE's, and not used. The steps are taken from the data
    userlevel = 2

    [probe_center_tol]
    default = None
    type = float, None
    help = EPIE's, and not used. The probe is not moved
    userlevel = 2

    [compute_log_likelihood]
    default = None
    type = bool, None
    help = EPIE's, and not used. The photon error is always computed
    userlevel = 2

    """

    method: Adaptive

    def check_parameters(self) -> None:
        blur = self.p.detector_blur
        if blur is not None and not (isinstance(blur, Real) and 0 <= float(blur) <= MOST_BLUR_PX):
            raise InputError(
                f"detector_blur is {blur!r}. Use 0 to {MOST_BLUR_PX} pixels, or None to measure it."
            )

    def unused(self, given: set[str]) -> list[str]:
        return [name for name in _ONLY_FOR_EPIE if name in given and self.p[name] is not None]

    def make_method(self) -> Adaptive:
        return Adaptive(self.seed, parts=Parts(positivity=bool(self.p.positivity)))

    def given(self) -> dict[str, Any]:
        return {"detector_blur": self.p.detector_blur}

    def sweep(self, scans: list[Scan], refine: BeforeVisit | None) -> list[NDArray]:
        # Read afresh, since a script may change the parameters between iterations.
        self.method.update_probe = self.curiter >= self.p.probe_update_start
        refining = refiner(self) is not None and self.curiter + 1 < self.p.position_refinement.stop
        is_whole = self.ptycho.model.end_of_scan
        self.method.may_stop = self.method.update_probe and is_whole and not refining
        self.method.most_sweeps = self.numiter
        self.method.subpixel = bool(self.p.subpixel)
        return super().sweep(scans, refine)
