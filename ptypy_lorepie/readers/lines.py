"""A cube with a scan axis of length 1: a line scan, or a flat stack with a spare axis?"""

import math

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding
from ..findings import readers as found
from .source import FrameSource

_PAIRS = 32
_STANDARD_ERRORS = 2


def line_shape(source: FrameSource, findings: list[Finding]) -> tuple[int, int] | None:
    """(1, n) or (n, 1), if the frames lie along one line. For a scan with no other layout."""
    if source.line is None:
        return None
    side = math.isqrt(source.count)
    if side * side != source.count:
        findings.append(found.taken_as_line(source.count))
        return source.line
    if _runs_on(source, side):
        findings.append(found.line_or_square(source.line, (side, side)))
        return source.line
    findings.append(found.line_or_square((side, side), source.line))
    return None


def _runs_on(source: FrameSource, side: int) -> bool:
    """Whether the scan runs on where a square's rows would end.

    In a square, a frame is as like the one a row back as the one before it, except at the start
    of a row. On a line, it is always more like the one before.
    """
    anywhere = np.unique(np.linspace(side, source.count - 1, _PAIRS).astype(int))
    starts = side * np.unique(np.linspace(1, side - 1, _PAIRS).astype(int))
    mean = sum(_amplitude(source, index) for index in anywhere) / len(anywhere)

    def gain(index: int) -> float:
        # Under a defocused probe the shadow image moves, so likeness is taken at the best shift.
        own, *others = (np.fft.rfft2(_amplitude(source, index - k) - mean) for k in (0, 1, side))
        before, above = (
            np.fft.irfft2(own * f.conj()).max() / (np.linalg.norm(f) or 1) for f in others
        )
        return (before - above) / (abs(before) + abs(above) or 1)

    gains = [gain(index) for index in anywhere]
    is_clear = np.mean(gains) > _STANDARD_ERRORS * np.std(gains) / math.sqrt(len(gains))
    return bool(is_clear and np.mean([gain(index) for index in starts]) > 0)


def _amplitude(source: FrameSource, index: int) -> NDArray:
    return np.sqrt(np.nan_to_num(source.read([index])[0].astype(float)).clip(0, 1e30))
