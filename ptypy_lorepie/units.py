"""Quantities as users write them, such as "3.125nm", to and from SI (energies in eV)."""

import math
import re
import unicodedata
from typing import Literal

from .errors import InputError

Kind = Literal["length", "angle", "energy"]

_UNITS: dict[Kind, dict[str, float]] = {
    "length": {"pm": 1e-12, "A": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0},
    "angle": {"urad": 1e-6, "mrad": 1e-3, "rad": 1.0, "deg": math.pi / 180},
    "energy": {"eV": 1.0, "keV": 1e3, "MeV": 1e6, "V": 1.0, "kV": 1e3, "MV": 1e6},
}
_EXAMPLES: dict[Kind, str] = {"length": "3.125nm", "angle": "1.03mrad", "energy": "300keV"}
_SPELLINGS = str.maketrans({"å": "a", "μ": "u", "°": "deg", "−": "-"})
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\D*)")


def parse(value: object, kind: Kind, name: str, example: str | None = None) -> float:
    """The value of the setting `name`. A bare number is refused: its unit would be a guess."""
    plain = unicodedata.normalize("NFKC", str(value)).strip().lower().translate(_SPELLINGS)
    match = _QUANTITY.fullmatch(plain)
    scales = {unit.lower(): scale for unit, scale in _UNITS[kind].items()}
    if match and match[2] in scales and math.isfinite(float(match[1])):
        return float(match[1]) * scales[match[2]]
    cause = "has no unit" if match and not match[2] else f"is not a valid {kind}"
    raise InputError(
        f"{name} '{value}' {cause}. Write it like {example or _EXAMPLES[kind]} "
        f"(units: {', '.join(_UNITS[kind])})."
    )


def show(value: float, unit: str, digits: int = 4) -> str:
    """`value` as text in `unit`, which `parse` reads back."""
    scale = next(units[unit] for units in _UNITS.values() if unit in units)
    return f"{value / scale:.{digits}g}{unit}"
