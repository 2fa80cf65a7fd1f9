"""Quantities as users and files write them, such as "3.125nm", to and from SI (energies in eV)."""

import math
import re
from typing import Literal, get_args

from . import numerals
from .errors import InputError

Kind = Literal["length", "angle", "energy"]
DoseKind = Literal["current", "time", "electrons"]
FileKind = Kind | Literal["reciprocal", "pixel"]

ELECTRON_CHARGE = 1.602176634e-19

_UNITS: dict[Kind | DoseKind, dict[str, float]] = {
    "length": {"pm": 1e-12, "A": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0},
    "angle": {"urad": 1e-6, "mrad": 1e-3, "rad": 1.0, "deg": math.pi / 180},
    "energy": {"eV": 1.0, "keV": 1e3, "MeV": 1e6, "V": 1.0, "kV": 1e3, "MV": 1e6},
    "current": {"fA": 1e-15, "pA": 1e-12, "nA": 1e-9, "A": 1.0},
    "time": {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0},
    "electrons": {"e": 1.0, "e-": 1.0, "e/frame": 1.0, "e-/frame": 1.0},
}
_EXAMPLES: dict[Kind, str] = {"length": "3.125nm", "angle": "1.03mrad", "energy": "300keV"}
_SPELLINGS = str.maketrans({"å": "a", "μ": "u", "°": "deg"})
_QUANTITY = re.compile(rf"({numerals.NUMBER})\s*(\D*)")
_PER_AREA = re.compile(r"(.+?)\s*(?:e-?)?\s*/\s*([^\W\d]+)(?:\^|\*\*)?2")
_WORDS = {
    r"[aå]ng(str[oö]e?m)?s?|aa": "a",
    r"microns?": "um",
    r"met(er|re)s?": "m",
    r"radians?": "rad",
    r"degrees?": "deg",
    r"volts?": "v",
    "kilo": "k",
    "milli": "m",
    "micro": "u",
    "nano": "n",
    "pico": "p",
}


def _plain(text: object) -> str:
    return numerals.plain(text).strip().lower().translate(_SPELLINGS)


def size(unit: str, kind: Kind | DoseKind) -> float | None:
    """One `unit` in SI, or None if it is no unit of this kind."""
    return {name.lower(): scale for name, scale in _UNITS[kind].items()}.get(_plain(unit))


def split(value: object) -> tuple[str, str]:
    """The number and the unit as they are written. Both are empty if there is no number."""
    match = _QUANTITY.fullmatch(_plain(value))
    return (match[1].strip(), match[2]) if match else ("", "")


def amount(value: object, kind: Kind | DoseKind, name: str = "") -> float | None:
    """A finite number with a unit of this kind, in SI. None for anything else."""
    digits, unit = split(value)
    if not (scale := size(unit, kind)):
        return None
    number = numerals.read(digits, name, value)
    return number * scale if math.isfinite(number) else None


def parse(value: object, kind: Kind, name: str, example: str | None = None) -> float:
    """The value of the setting `name`. A bare number is refused: its unit would be a guess."""
    digits, unit = split(value)
    if (number := amount(value, kind, name)) is not None:
        # With the point for thousands, "300.000 eV" is a microscope and "8.048 eV" hard X-rays.
        is_usual_beam = (number <= 300 and number.is_integer()) or 4 <= number <= 25
        if size(unit, "energy") == 1 and numerals.may_be_thousands(digits) and is_usual_beam:
            raise numerals.ambiguous(name, value)
        return number
    cause = "has no unit" if digits and not unit else f"is not a valid {kind}"
    raise InputError(
        f"{name} '{value}' {cause}. Write it like {example or _EXAMPLES[kind]} "
        f"(units: {', '.join(_UNITS[kind])})."
    )


def parse_fluence(value: object) -> float:
    """Electrons per square metre, from a text such as "22.8e/A2"."""
    match = _PER_AREA.fullmatch(numerals.plain(value).strip())
    if match and (side := size(match[2], "length")):
        count = numerals.read(match[1], "fluence", value)
        if 0 < count < math.inf:
            return count / side**2
    raise InputError(
        f"fluence '{value}' is not a positive count per area. Write it like 22.8e/A2 or 2280e/nm2."
    )


def unit_of(text: str) -> tuple[FileKind, float] | None:
    """The kind and SI size of a file's unit, such as "nm", "[n_m^-1]" or "1/Å". None if unknown."""
    plain = numerals.plain(text).lower().removeprefix("k_")
    plain = re.sub(r"[\s\[\](){}$\\_^*]|mathrm", "", plain)
    if re.fullmatch(r"(px|pix|pixel)s?", plain):
        return "pixel", 1.0
    if plain in ("j", "joule", "joules"):
        return "energy", 1 / ELECTRON_CHARGE
    plain = re.sub(r"(/|per)(px|pix|pixel)$", "", plain)
    plain, inverted = re.subn(r"^1?/|^inv(erse)?|-1$", "", plain)
    for word, symbol in _WORDS.items():
        plain = re.sub(word, symbol, plain)
    for kind in get_args(Kind):
        if scale := size(plain, kind):
            if not inverted:
                return kind, scale
            return ("reciprocal", 1 / scale) if kind == "length" else None
    return None


def show(value: float, unit: str, digits: int = 4) -> str:
    """`value` as text in `unit`, which `parse` reads back."""
    scale = next(units[unit] for units in _UNITS.values() if unit in units)
    return f"{value / scale:.{digits}g}{unit}"


def show_length(length: float, digits: int = 4) -> str:
    """Write it in nm or um, as the command takes it, so that a message can be pasted into one."""
    return show(float(f"{length:.{digits}g}"), "um" if abs(length) >= 1e-6 else "nm", 6)


def show_degrees(angle: float) -> str:
    """Write it to a tenth of a degree, between -180 and 180."""
    return f"{round(math.degrees(math.remainder(angle, 2 * math.pi)), 1) + 0:.1f}deg"
