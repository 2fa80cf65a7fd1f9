"""How long a scan's rows are, where the files allow two readings and neighbours must tell."""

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
    gains = _gains(source, anywhere, np.concatenate([anywhere, starts]), 1, side)
    return _is_clear(gains[: len(anywhere)]) and bool(gains[len(anywhere) :].mean() > 0)


def joins_whole_scans(source: FrameSource, row: int, is_given: bool) -> bool:
    """Whether a folder's files are scans of their own, and no parts of one with such rows.

    If that length `is_given` by the user, only a file's own raster can speak against it. Square
    stacks must show that they belong together.
    """
    if any(len(part) == 2 and part[1] != row for part in source.parts):
        return True
    if is_given or len(source.parts) < 2 or len(source.parts[0]) == 2:
        return False
    (count,) = source.parts[0]
    side = math.isqrt(count)
    if side * side != count or count <= row or set(source.parts) != {(count,)}:
        return False
    anywhere = np.unique(np.linspace(row, source.count - 1, 4 * _PAIRS).astype(int))
    return not _is_clear(_gains(source, anywhere, anywhere, row, side))


def _gains(source: FrameSource, usual: NDArray, indices: NDArray, one: int, other: int) -> NDArray:
    """How much more each frame is like that `one` before it than like that `other` before it."""
    mean = sum(_amplitude(source, index) for index in usual) / len(usual)

    def gain(index: int) -> float:
        # Under a defocused probe the shadow image moves, so likeness is taken at the best shift.
        own, *others = (np.fft.rfft2(_amplitude(source, index - k) - mean) for k in (0, one, other))
        first, second = (
            np.fft.irfft2(own * f.conj()).max() / (np.linalg.norm(f) or 1) for f in others
        )
        return (first - second) / (abs(first) + abs(second) or 1)

    return np.array([gain(index) for index in indices])


def _is_clear(gains: NDArray) -> bool:
    return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains)))


def _amplitude(source: FrameSource, index: int) -> NDArray:
    return np.sqrt(np.nan_to_num(source.read([index])[0].astype(float)).clip(0, 1e30))
