"""Angles of vectors by minimax polynomials, good to single-precision rounding.

A processor overlaps the turns of a loop only if each is a short chain of dependent operations.
So the polynomials are summed in Estrin's order, and the way to polar form comes in two parts.
"""

import math
from typing import Any

from ...model.compiled.compiler import inlined
from ...model.compiled.vectors import flip_sign, last_bit_as_sign, pair, sqrt

SMALLEST_MODULUS = 1e-18
"""What `half_angle_form` gives for zero."""
_ROUNDER = 1.5 * 2**23
"""Added to a number, it leaves the nearest integer in the mantissa's last bits."""


@inlined
def half_angle_form(value: Any) -> Any:
    """r and tan(angle / 2) of value = r exp(i angle), where r has the sign of the real part."""
    modulus = sqrt(value.real * value.real + (value.imag * value.imag + SMALLEST_MODULUS**2))
    radius = flip_sign(modulus, value.real)
    return pair(radius, value.imag / (radius + value.real))


@inlined
def doubled_arctan(slope: Any) -> Any:
    """For slopes from -1 to 1."""
    s = slope * slope
    s2 = s * s
    high = (-0.00871065842 * s + 0.0460797146) * s2 + (-0.1155463764 * s + 0.1958841114)
    low = (-0.279531424 * s + 0.39925404) * s2 + (-0.666633178 * s + 2)
    return (high * (s2 * s2) + low) * slope


@inlined
def from_polar(amplitude: Any, phase: Any) -> Any:
    half_turns = phase * (1 / math.pi) + _ROUNDER
    rest = phase - (half_turns - _ROUNDER) * math.pi
    signed = flip_sign(amplitude, last_bit_as_sign(half_turns))
    s = rest * rest
    s2 = s * s
    sine = (2.60005418e-06 * s - 0.000198066149) * s2 + (0.00833301729 * s - 0.166666571)
    cosine = (2.31943823e-05 * s - 0.0013855927) * s2 + (0.0416639894 * s - 0.499999323)
    return pair(cosine * s + 1, sine * (s * rest) + rest) * signed
