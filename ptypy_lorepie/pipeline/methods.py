"""From settings to the solver's method."""

from ..priors.denoise import Denoiser
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.method import Method
from ..solver.pie import Pie


def build_method(settings: Settings) -> Method:
    """`settings` must have been through `for_method`."""
    if settings.method == "adaptive":
        return Adaptive(settings.seed, most_sweeps=settings.value("iterations"))
    assert settings.object_step is not None and settings.probe_step is not None
    denoiser = settings.denoiser
    if settings.method == "lorepie" and denoiser is None:
        names = ("keep_amplitude", "keep_phase", "amplitude_basis", "phase_basis")
        denoiser = Denoiser(*(settings.value(name) for name in names))
    return Pie(settings.object_step, settings.probe_step, denoiser, settings.seed, settings.merges)
