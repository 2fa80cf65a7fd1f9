"""micrographs.star, in the form of RELION 3.1 and later."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from .layout import Layout
from .outcome import Outcome

_MICROGRAPH = Layout(Path()).micrograph("{}").as_posix()
_PIXELS = ("MicrographPixelSize", "MicrographOriginalPixelSize")
_USUAL_ENERGY_EV = 300e3
"""For a scan that states none. RELION needs a voltage, but only a transfer would use it."""

# With no defocus, no Cs and pure amplitude contrast, RELION's contrast transfer is 1 everywhere.
# So a job that is left to correct it does no harm.
_FLAT_OPTICS = {"SphericalAberration": "0.0", "AmplitudeContrast": "1.0"}
_NO_DEFOCUS = {"DefocusU": "0.0", "DefocusV": "0.0", "DefocusAngle": "0.0"}


def fit_to_average(outcomes: Iterable[Outcome], pixel_size: float | None) -> list[Outcome]:
    """The sound scans whose micrographs have this pixel."""
    return [
        each
        for each in outcomes
        if each.status == "sound" and each.pixel_size and pixel_size
        if math.isclose(each.pixel_size, pixel_size, rel_tol=1e-7)
    ]


def text(outcomes: Sequence[Outcome], pixel_size: float | None) -> str:
    """Paths are relative to the batch's folder, which is thus RELION's project folder."""
    voltages = [_kilovolts(each.energy_ev) for each in outcomes]
    # RELION cannot read an empty table of optics, so even no scans have a group.
    distinct = dict.fromkeys(voltages or [_kilovolts(None)])
    groups = {voltage: str(n) for n, voltage in enumerate(distinct, start=1)}
    pixel = f"{pixel_size * 1e10:.8g}" if pixel_size else "1"
    optics = _block(
        "optics",
        ["OpticsGroupName", "OpticsGroup", *_PIXELS, "Voltage", *_FLAT_OPTICS],
        (
            [f"opticsGroup{group}", group, pixel, pixel, voltage, *_FLAT_OPTICS.values()]
            for voltage, group in groups.items()
        ),
    )
    micrographs = _block(
        "micrographs",
        ["MicrographName", "OpticsGroup", *_NO_DEFOCUS],
        (
            [_MICROGRAPH.format(each.name), groups[voltage], *_NO_DEFOCUS.values()]
            for each, voltage in zip(outcomes, voltages, strict=True)
        ),
    )
    return optics + micrographs


def _kilovolts(energy_ev: float | None) -> str:
    return f"{(energy_ev or _USUAL_ENERGY_EV) / 1e3:.3f}"


def _block(name: str, labels: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    heads = (f"_rln{label} #{n}" for n, label in enumerate(labels, start=1))
    lines = ["# version 30001", "", f"data_{name}", "", "loop_", *heads, *map(" ".join, rows)]
    return "\n".join(lines) + "\n\n"
