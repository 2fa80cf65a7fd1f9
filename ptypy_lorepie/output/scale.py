"""Lengths in a unit that suits their size."""

import math
from collections.abc import Sequence

from .. import units

NO_LENGTH_SCALE = "in_pixels"
"""The entry of a result's geometry that is true when the data came without physical sizes."""


def length_unit(
    length: float, choices: Sequence[str] = ("pm", "nm", "um", "mm")
) -> tuple[str, float]:
    """The largest of the rising `choices` that fits into `length`, and its size in metres."""
    sizes = [(unit, units.parse(f"1{unit}", "length", "unit")) for unit in choices]
    fitting = [entry for entry in sizes if entry[1] <= abs(length) * (1 + 1e-9)]
    return fitting[-1] if fitting else sizes[0]


def length_text(length: float, digits: int = 4) -> str:
    unit, metres = length_unit(length)
    return f"{length / metres:.{digits}g} {unit}"


def round_down(value: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is not above `value`."""
    power = 10 ** math.floor(math.log10(value))
    return max(digit * power for digit in (1, 2, 5) if digit == 1 or digit * power <= value)
