"""The adaptive l0 method as a Ptypy engine."""

from numbers import Real
from typing import Any

from numpy.typing import NDArray
from ptypy.engines import register

from ..errors import InputError
from ..findings.calibration import is_misplaced
from ..model.forward import MOST_BLUR_PX
from ..model.instrument import Estimate
from ..model.scan import Scan
from ..output import citations
from ..settings.schema import MOST_TILT
from ..solver.adaptive.method import Adaptive
from ..solver.adaptive.parts import Parts
from ..solver.survey.method import Surveying
from ..solver.worker import BeforeVisit
from .base import SolverEngine
from .internals import refiner

_WIDEST_SOURCE = 1e-3
"""In metres. More is a slip of the unit."""
_ONLY_FOR_EPIE = (
    "alpha",
    "beta",
    "object_norm_is_global",
    "probe_center_tol",
    "compute_log_likelihood",
)


def _is_between(value: Any, least: float, most: float) -> bool:
    return isinstance(value, Real) and least <= float(value) <= most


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

    [tilt]
    default = None
    type = list, tuple, bool, None
    help = Tilt (y, x) of a thick specimen's columns, in radians
    doc = If None, it is measured wherever there are slices. False turns it off.

    [source_size]
    default = None
    type = float, bool, None
    help = Full width at half maximum of an incoherent source, in metres, for a lone probe mode
    doc = If None, it is measured. False turns it off. The probe's storage keeps one mode.

    [drift]
    default = False
    type = bool
    help = Let the engine move the positions
    doc = It then corrects drift, and a rotation or sign that electron_scan measured. Else it warns.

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

    CITATION = citations.ADAPTIVE
    method: Surveying

    def check_parameters(self) -> None:
        blur = self.p.detector_blur
        if blur is not None and not _is_between(blur, 0, MOST_BLUR_PX):
            raise InputError(
                f"detector_blur is {blur!r}. Use 0 to {MOST_BLUR_PX} pixels, or None to measure it."
            )
        tilt, size = self.p.tilt, self.p.source_size
        if isinstance(tilt, list | tuple) and not (
            len(tilt) == 2 and all(_is_between(t, -MOST_TILT, MOST_TILT) for t in tilt)
        ):
            raise InputError(
                f"tilt is {tilt!r}. Use radians (y, x) such as (0.008, 0.006), or None."
            )
        if not (isinstance(size, bool | None) or _is_between(size, 0, _WIDEST_SOURCE)):
            raise InputError(f"source_size is {size!r}. Use metres such as 8e-11, or None.")

    def unused(self, given: set[str]) -> list[str]:
        # A script may also set EPIE's steps on the engine itself.
        given = {name for name in given if self.p[name] is not None} | vars(self).keys()
        return [name for name in _ONLY_FOR_EPIE if name in given]

    def on_rewiring(self) -> None:
        """Its noise, momentum and held-out frames were those of the former frames."""
        self.method = self.make_method()

    def make_method(self) -> Surveying:
        return Surveying(Adaptive(self.seed, parts=Parts(positivity=bool(self.p.positivity))))

    def given(self) -> dict[str, Any]:
        given = {name: self.p[name] for name in ("detector_blur", "tilt", "source_size", "drift")}
        return given | {"thickness": self.p.number_of_slices == "auto"}

    def held(self) -> dict[str, Estimate]:
        """Ptypy's geometry fixes the pixel."""
        names = ["scale"] if self.p.drift and refiner(self) is None else ["scale", "rotation"]
        return dict.fromkeys(names, Estimate(0.0, "given"))

    def sweep(self, scans: list[Scan], refine: BeforeVisit | None) -> list[NDArray]:
        # Read afresh, since a script may change the parameters between iterations.
        method = self.method.method
        method.update_probe = self.curiter >= self.p.probe_update_start
        refining = refiner(self) is not None and self.curiter + 1 < self.p.position_refinement.stop
        method.may_stop = method.update_probe and self.ptycho.model.end_of_scan and not refining
        method.most_sweeps, method.subpixel = self.numiter, bool(self.p.subpixel)
        self.method.may_look = method.may_stop and not is_misplaced(self.told())
        return super().sweep(scans, refine)
