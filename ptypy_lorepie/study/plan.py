"""What a study is asked to do, checked before any frame is read. Imports nothing heavy."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..paths import user_path
from ..settings import values
from ..settings.schema import ADAPTIVE_ONLY

CONTROL = "epie_blur"
METHODS = {
    "epie": "ePIE",
    CONTROL: "ePIE + blur",
    "lorepie": "LoRePIE",
    "adaptive": "Adaptive",
}
VALIDATION = "validation"
METRICS = {VALIDATION: "validation", "correlation": "correlation", "ssim": "SSIM"}
REFERENCES = ("paper", "truth", "independent")
SUBSAMPLINGS = ("uniform", "random", "linehop")
ABLATIONS = ("fractions", "iterations", "steps", "approximation", "basis")
FOREIGN_SETTINGS = (
    "method",
    "denoiser",
    "refine_positions",
    "positivity",
    *ADAPTIVE_ONLY,
    "half_sets",
    "merges",
    "checkpoint_every",
)
"""Settings of `reconstruct` that have no place in a study."""
USUAL_FACTORS = (1, 2, 3, 4, 5)


@dataclass(frozen=True)
class Plan:
    factors: tuple[int, ...]
    methods: tuple[str, ...]
    reference: str | Path
    reference_iterations: int
    subsampling: str
    metric: str
    metric_given: bool
    quality: float | None
    tune: bool
    ablations: tuple[str, ...]
    ablation_factors: tuple[int, ...]


def make_plan(simulated: bool, given: dict[str, Any]) -> Plan:
    """Check the keywords of `run_study`, in which None means "not given"."""
    reference = _reference(given["reference"], simulated)
    usual = USUAL_FACTORS[1:] if reference == "independent" else USUAL_FACTORS
    factors = _factors(given["factors"], "factors") or usual
    if reference == "independent" and 1 in factors:
        raise InputError(
            "An independent reference is made from the frames that no run uses, and factor 1 "
            "uses them all. Leave out factor 1."
        )
    ablations = _names(given["ablate"], "ablate", ABLATIONS)
    ablation_factors = _factors(given["ablation_factors"], "ablation_factors")
    if ablation_factors and not ablations:
        raise InputError("ablation_factors has no effect without an ablation. Add --ablate.")
    if unknown := sorted(set(ablation_factors) - set(factors)):
        raise InputError(f"The ablation factor {unknown[0]} is not among the factors. Add it.")
    iterations = given["reference_iterations"]
    if iterations is not None and reference not in ("paper", "independent"):
        raise InputError(
            "reference_iterations has no effect on a reference that exists already. Leave it out."
        )
    quality, metric = given["quality"], given["metric"]
    return Plan(
        factors=factors,
        methods=_names(given["methods"], "methods", tuple(METHODS)) or tuple(METHODS),
        reference=reference,
        reference_iterations=values.whole_number(1)(
            100 if iterations is None else iterations, "reference_iterations"
        ),
        subsampling=values.one_of(*SUBSAMPLINGS)(
            str(given["subsampling"]).replace("-", ""), "subsampling"
        ),
        metric=values.one_of(*METRICS)(VALIDATION if metric is None else metric, "metric"),
        metric_given=metric is not None,
        quality=None if quality is None else values.fraction(quality, "quality"),
        tune=values.switch(given["tune"], "tune"),
        ablations=ablations,
        ablation_factors=ablation_factors or factors,
    )


def _reference(given: Any, simulated: bool) -> str | Path:
    if given is None:
        return "truth" if simulated else "paper"
    word = str(given).strip().lower()
    if word == "truth" and not simulated:
        raise InputError(
            "Only a simulation has a truth. Use --simulate, or another --reference: paper, "
            "independent or a .ptyr file."
        )
    if isinstance(given, str) and word in REFERENCES:
        return word
    if isinstance(given, str | os.PathLike) and user_path(given).is_file():
        return user_path(given)
    raise InputError(
        f"reference '{given}' is neither a .ptyr file that exists nor one of "
        f"{', '.join(REFERENCES)}.{values.suggestion(word, REFERENCES)}"
    )


def _listed(given: Any) -> list[str]:
    """Split one value or several, or text with commas, into words."""
    if given is None:
        return []
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return " ".join(map(str, several)).replace(",", " ").split()


def _factors(given: Any, name: str) -> tuple[int, ...]:
    return tuple(sorted({values.whole_number(1)(word, name) for word in _listed(given)}))


def _names(given: Any, name: str, choices: tuple[str, ...]) -> tuple[str, ...]:
    chosen = {values.one_of(*choices, "all")(word, name) for word in _listed(given)}
    return tuple(choice for choice in choices if chosen & {choice, "all"})
