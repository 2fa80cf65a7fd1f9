"""Step, overlap, fluence and frames of a scan that has yet to be made."""

import math
from dataclasses import dataclass

from scipy import optimize

from .. import physics, units
from ..errors import InputError
from ..findings import inspection as say
from ..output.scale import round_down
from ..preparation.geometry import with_camera
from ..readers import Header
from ..settings import Settings
from ..units import show_length

_OVERLAPS = (0.9, 0.85, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3)
_FACTORS = (1, 2, 3, 4, 5)
_STEPS_ACROSS_THE_FIELD = 256


@dataclass(frozen=True)
class Dose:
    """One of the two is fixed, and the other follows from the step."""

    per_frame: float | None = None
    per_area: float | None = None

    def electrons(self, step: float) -> float:
        return self.per_frame or (self.per_area or 0) * step**2


def parse_dose(dose: str | None, current: str | None, dwell: str | None) -> Dose:
    if dose is None and current is not None and dwell is not None:
        amperes, seconds = _positive(current, "current"), _positive(dwell, "time")
        if amperes is None:
            raise InputError(f"--current '{current}' is not a current. Write it like 4pA.")
        if seconds is None:
            raise InputError(f"--dwell '{dwell}' is not a time. Write it like 1ms or 100us.")
        return Dose(per_frame=amperes * seconds / units.ELECTRON_CHARGE)
    if dose is None or current is not None or dwell is not None:
        raise InputError(
            "Give the dose in one of three ways: --dose 22.8e/A2 (per area), --dose 22000e "
            "(per frame), or --current 4pA --dwell 1ms."
        )
    if per_frame := _positive(dose, "electrons"):
        return Dose(per_frame=per_frame)
    try:
        return Dose(per_area=units.parse_fluence(dose))
    except InputError:
        raise InputError(
            f"--dose '{dose}' is not a positive dose with a unit. Write it like 22.8e/A2 or "
            "2280e/nm2 (per area), or 22000e (per frame)."
        ) from None


def _positive(text: str, kind: units.DoseKind) -> float | None:
    amount = units.amount(text, kind)
    return amount if amount and amount > 0 else None


def plan(settings: Settings, dose: Dose, field: float | None) -> tuple[list[str], list[str]]:
    """The lines of the table, and warnings. `field` is the side of the square to be scanned."""
    geometry = with_camera(settings.geometry, Header(), [])
    if geometry.slow_step:
        raise InputError("A plan is for a square raster. Give one --step.")
    if geometry.energy_ev is None or geometry.semiangle is None:
        raise InputError("A plan needs the optics, like --energy 300keV --semiangle 1.03mrad.")
    wavelength = physics.electron_wavelength(geometry.energy_ev)
    diameter = physics.probe_diameter(wavelength, geometry.semiangle, geometry.defocus or 0.0)
    focus = f"at {show_length(geometry.defocus)} of defocus" if geometry.defocus else "in focus"
    probe = f"probe {show_length(diameter, 3)} wide {focus}"
    lines = [f"Wavelength {units.show(wavelength, 'pm', 5)}, {probe}."]
    if geometry.step is None:
        steps = [step_for(diameter, overlap) for overlap in _OVERLAPS]
    else:
        steps = [factor * geometry.step for factor in _FACTORS]
        if dose.per_area:
            lines.append("Every frame gets the electrons that give this fluence at the first step.")
        dose = Dose(per_frame=dose.electrons(geometry.step))
    side = field or round_down(_STEPS_ACROSS_THE_FIELD * steps[0])
    hint = "" if field else "; --field changes that"
    lines.append(f"Frames for a square of side {show_length(side)}{hint}.")
    rows = [["step", "overlap", "fluence (e/A2)", "electrons a frame", "raster", "frames"]]
    for step in steps:
        across = math.ceil(side / step - 1e-9)
        rows.append(
            [
                show_length(step),
                f"{physics.overlap(diameter, step):.0%}",
                _figure(physics.fluence(dose.electrons(step), step) * 1e-20),
                _figure(dose.electrons(step)),
                f"{across} x {across}",
                f"{across**2:,}",
            ]
        )
    warnings = []
    if geometry.detector_pixel is not None:
        ratios = (physics.oversampling(wavelength, geometry.detector_pixel, step) for step in steps)
        for row, cell in zip(rows, ["oversampling", *map(_figure, ratios)], strict=True):
            row.append(cell)
        window = wavelength / geometry.detector_pixel
        if diameter > window:
            warnings.append(say.would_overfill_window(diameter, window))
    if steps[0] >= diameter:
        warnings.append(say.would_not_overlap(diameter, steps[0]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return [*lines, "", *table], [each.message for each in warnings]


def step_for(diameter: float, overlap: float) -> float:
    return diameter * optimize.brentq(lambda ratio: physics.overlap(1, ratio) - overlap, 0, 1)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
