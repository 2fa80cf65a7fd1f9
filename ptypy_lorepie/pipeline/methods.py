"""From settings to the solver's method."""

from ..priors.denoise import Denoiser
from ..settings import Settings
from ..settings.schema import SEARCHED
from ..solver.adaptive.method import Adaptive
from ..solver.adaptive.parts import Parts
from ..solver.method import Method
from ..solver.pie import Pie
from ..solver.tuned import TunedPie


def build_method(settings: Settings) -> Method:
    """`settings` must have been through `for_method`."""
    if settings.method == "adaptive":
        return Adaptive(
            settings.seed,
            most_sweeps=settings.value("iterations"),
            parts=Parts(positivity=settings.positivity),
            subsets=settings.reduce is not False,
        )
    denoiser = settings.denoiser
    if settings.method == "lorepie" and denoiser is None:
        bases = {name: settings.value(name) for name in ("amplitude_basis", "phase_basis")}
        denoiser = Denoiser(**bases)
    values = {name: settings.value(name) for name in SEARCHED if settings.value(name) is not None}
    pie = Pie(denoiser=denoiser, seed=settings.seed, merges=settings.merges)
    return TunedPie(pie, values, settings.value("iterations"))
