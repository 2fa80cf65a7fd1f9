"""A cube with a scan axis of length 1: a line scan, or a flat stack with a spare axis?"""

import math

import numpy as np

from ..messages import Messages
from .source import FrameSource

_PAIRS = 32
_STANDARD_ERRORS = 2


def line_shape(source: FrameSource, messages: Messages) -> tuple[int, int] | None:
    """(1, n) or (n, 1), if the frames lie along one line. For a scan with no other layout."""
    if source.line is None:
        return None
    count, side = source.count, math.isqrt(source.count)
    stored = "{}x{}".format(*source.line)
    if side * side != count:
        messages.notes.append(
            f"Took the {count:,} frames as one line of the scan; --scan-shape sets a raster."
        )
        return source.line
    is_line = _runs_on(source, side)
    taken, other = (stored, f"{side}x{side}") if is_line else (f"{side}x{side}", stored)
    messages.warnings.append(
        f"The file's {count:,} frames could be one line or a square. By the likeness of "
        f"neighbours they are taken as {taken}: confirm that with --scan-shape {taken}, or give "
        f"--scan-shape {other}."
    )
    return source.line if is_line else None


def _runs_on(source: FrameSource, side: int) -> bool:
    """Whether the frame that would start a row is more like the one before it than the one above.

    In a square the frame above is its neighbour, and on a line the frame before is.
    """
    starts = side * np.unique(np.linspace(1, side - 1, _PAIRS).astype(int))
    gains = []
    for start in starts:
        frames = np.nan_to_num(source.read([start, start - 1, start - side]).astype(float))
        own, before, above = np.sqrt(frames.clip(0, 1e30))
        gains.append(np.sum((own - above) ** 2) - np.sum((own - before) ** 2))
    return bool(np.mean(gains) > _STANDARD_ERRORS * np.std(gains) / math.sqrt(len(gains)))
