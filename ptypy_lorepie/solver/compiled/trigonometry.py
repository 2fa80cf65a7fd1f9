"""Angles of vectors by minimax polynomials, good to single-precision rounding."""

import math
from typing import Any

from ...model.compiled.compiler import inlined
from ...model.compiled.vectors import flip_sign, maximum, minimum, pair, rint, where

_SMALLEST_MODULUS = 1e-37


@inlined
def angle(value: Any) -> Any:
    across, up = abs(value.real), abs(value.imag)
    slope = minimum(across, up) / maximum(maximum(across, up), _SMALLEST_MODULUS)
    s = slope * slope
    series = ((-0.00435532921 * s + 0.0230398573) * s - 0.0577731882) * s + 0.0979420557
    series = ((series * s - 0.139765712) * s + 0.19962702) * s - 0.333316589
    result = series * s * slope + slope
    result = where(up > across, math.pi / 2 - result, result)
    return flip_sign(where(value.real < 0, math.pi - result, result), value.imag)


@inlined
def from_polar(amplitude: Any, phase: Any) -> Any:
    half_turns = rint(phase * (1 / math.pi))
    rest = phase - half_turns * math.pi
    s = rest * rest
    sine = ((2.60005418e-06 * s - 0.000198066149) * s + 0.00833301729) * s - 0.166666571
    cosine = ((2.31943823e-05 * s - 0.0013855927) * s + 0.0416639894) * s - 0.499999323
    signed = where(rint(half_turns * 0.5) == half_turns * 0.5, amplitude, -amplitude)
    return pair(cosine * s + 1, sine * s * rest + rest) * signed
