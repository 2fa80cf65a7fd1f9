"""Which program and method made a result, with what priors, and what to cite for that."""

from collections.abc import Mapping
from typing import Any

from ...findings import counted
from .. import citations
from ..reconstruction import Reconstruction
from .words import listed

_OUR_ENGINES = {"AdaptiveLoRePIE": "adaptive", "LoRePIE": "lorepie"}
_FRACTIONS = ("keep_phase", "keep_amplitude")


def algorithm(result: Reconstruction) -> tuple[str, str, list[str]]:
    """A sentence on the method, those on its priors, and the references that they number."""
    cited: list[str] = []

    def cite(entry: str | dict[str, Any]) -> str:
        text = entry if isinstance(entry, str) else citations.reference(entry)
        if text not in cited:
            cited.append(text)
        return f"[{cited.index(text) + 1}]"

    def software() -> str:
        name = f"ptypy-lorepie {result.provenance.get('versions', {}).get('ptypy-lorepie', '')}"
        return f"{name.strip()} {cite(f'{name.strip()} (software)')}"

    def described(method: str) -> str:
        if method == "adaptive":
            return (
                "its adaptive method, a Poisson likelihood fit of object and probe that builds on "
                f"LoRePIE {cite(citations.LOREPIE)} but is not that paper's algorithm"
            )
        if method == "lorepie":
            return f"LoRePIE {cite(citations.LOREPIE)}, a regularised ePIE {cite(citations.EPIE)}"
        return f"ePIE {cite(citations.EPIE)}"

    def stage(engine: Mapping[str, Any]) -> str:
        name, sweeps = engine["name"], counted(engine["sweeps"], "sweep")
        if name in _OUR_ENGINES:
            return f"{sweeps} with {software()}, by {described(_OUR_ENGINES[name])}"
        source = f" {cite(citations.EPIE)}" if name.startswith("EPIE") else ""
        return f"{sweeps} with the engine {name}{source}"

    if method := result.settings.get("method"):
        sweeps = counted(len(result.errors), "sweep")
        how = f"in {sweeps} with {software()}, by {described(method)}"
        given = result.settings
    elif (engines := result.provenance.get("engines")) is not None:
        how = f"in Ptypy {cite(citations.PTYPY)}"
        if engines:
            how += f", in {', and then '.join(map(stage, engines))}"
        given = engines[-1] if engines else {}
        method = _OUR_ENGINES.get(given.get("name", ""))
    else:
        return "The result does not record how it was made.", "", cited
    priors = _priors(method, given, result.report) if method else ""
    return f"The phase was reconstructed {how}.", priors, cited


def _priors(method: str, given: Mapping[str, Any], report: Mapping[str, float]) -> str:
    if method == "adaptive":
        acted = ["denoised at the measured noise level"]
        if report.get("positivity"):
            acted.append("taken as sparse positive peaks on a floor (a positivity prior)")
        if (contrast := report.get("contrast_kept", 1)) < 0.995:
            acted.append(f"faded to {contrast:.0%} of its contrast")
        return f"The phase was {listed(acted)}."
    if given.get("denoiser"):
        denoiser = "A denoiser of the user's took the place of LoRePIE's."
    elif method == "epie" or all(report.get(name, given.get(name)) == 1 for name in _FRACTIONS):
        denoiser = "No denoiser acted."
    else:
        bases = {part: given.get(f"{part}_basis", "dct").upper() for part in ("phase", "amplitude")}
        kept = [
            f"{fraction} of the {part}'s {basis} terms"
            for part, basis in bases.items()
            if (fraction := _setting(f"keep_{part}", given, report))
        ]
        denoiser = f"In each patch, the denoiser kept {listed(kept)}." if kept else ""
    steps = [
        f"{step} for the {part}"
        for part in ("object", "probe")
        if (step := _setting(f"{part}_step", given, report))
    ]
    return f"{denoiser} The update steps were {listed(steps)}.".strip() if steps else denoiser


def _setting(name: str, given: Mapping[str, Any], report: Mapping[str, float]) -> str:
    """Empty if the result does not say."""
    value = report.get(name, given.get(name))
    if not isinstance(value, int | float):
        return ""
    text = f"{100 * value:g}%" if name in _FRACTIONS else f"{value:g}"
    return f"{text} (chosen by the program)" if name in report else text
