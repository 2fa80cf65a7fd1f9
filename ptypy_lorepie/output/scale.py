"""Lengths in a unit that suits their size."""

import math

import numpy as np
from numpy.typing import ArrayLike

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


def with_error(values: ArrayLike, error: float | None, unit: str, size: float = 1.0) -> str:
    """For print, in a `unit` of this `size`. The error has two digits, and the values match it."""
    numbers = np.atleast_1d(values) / size
    if error and math.isfinite(error):
        last = math.floor(math.log10(error / size)) - 1
        # Adding zero turns -0.0 into 0.0.
        *shown, margin = (
            f"{round(each, -last) + 0:.{max(-last, 0)}f}" for each in (*numbers, error / size)
        )
        suffix = f" ± {margin}"
    else:
        shown, suffix = [figures(each, 4) for each in numbers], ""
    text = shown[0] if len(shown) == 1 else f"({', '.join(shown)})"
    return f"{text}{suffix}{'' if unit == '°' else ' '}{micro(unit)}"


def printed_length(values: ArrayLike, error: float | None, in_pixels: bool | None) -> str:
    largest = max(np.abs(values).max(), error or 0) or 1e-9
    return with_error(values, error, *(("px", 1.0) if in_pixels else length_unit(largest)))


def figures(value: float, digits: int) -> str:
    """With so many significant digits at most, and no exponent."""
    return np.format_float_positional(value + 0, digits, fractional=False, trim="-")


def micro(text: str) -> str:
    return text.replace("um", "µm").replace("urad", "µrad")
