"""Lengths in a unit that suits their size."""

import math

from .. import units

NO_LENGTH_SCALE = "in_pixels"
"""The entry of a result's geometry that is true when the data came without physical sizes."""


def length_unit(length: float) -> tuple[str, float]:
    """The largest unit that fits into `length`, and its size in metres."""
    sizes = [(unit, units.parse(f"1{unit}", "length", "unit")) for unit in ("pm", "nm", "um", "mm")]
    fitting = [entry for entry in sizes if entry[1] <= abs(length) * (1 + 1e-9)]
    return fitting[-1] if fitting else sizes[0]


def length_text(length: float, digits: int = 4) -> str:
    unit, metres = length_unit(length)
    return f"{length / metres:.{digits}g} {unit}"


def round_down(value: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is not above `value`."""
    power = 10 ** math.floor(math.log10(value))
    return max(digit * power for digit in (1, 2, 5) if digit == 1 or digit * power <= value)
