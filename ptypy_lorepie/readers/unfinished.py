"""Whether a scan is whole, by what its files hold. A microscope may pause for any time."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..reading import explained
from .companions import files_read
from .formats import open_frames
from .source import FrameSource
from .stopped import are_blank, is_blank_run
from .writers import is_marked_open

_LEAST_LOOKED_AT = 256


def why_unfinished(path: Path, dataset: str | None = None, frames: int | None = None) -> str | None:
    """None if the scan is whole, and else the reason. It never raises, and holds no lock.

    `frames` is the least count that the user's settings call for.
    """
    try:
        with explained(str(path)), open_frames(path, dataset=dataset) as source:
            for file in [] if path.is_dir() else files_read(path):
                if is_marked_open(file):
                    return f"{file} has not been closed by its writer."
            reason = _too_few(source, frames)
            if reason is None and _ends_blank(source):
                reason = "Its last frames have not been written."
            return reason
    except (InputError, MemoryError) as error:
        return str(error) or "It does not fit in memory."


def _too_few(source: FrameSource, frames: int | None) -> str | None:
    count = source.count
    if frames := frames or source.promised:
        return f"It holds {count:,} of {frames:,} frames." if count < frames else None
    if source.header.positions is not None:
        return None
    if shape := source.scan_shape or source.line:
        # Every further row would make a scan too, so only a square is taken for the end.
        if source.can_grow and shape[0] < shape[1]:
            return f"It holds {shape[0]} x {shape[1]} frames, and more rows may follow."
        return None
    if count == 1 or math.isqrt(count) ** 2 != count:
        return f"Its frames, {count:,} so far, fill no square scan."
    return None


def _ends_blank(source: FrameSource) -> bool:
    """Sparse scans and flyback have blank frames too, but then not only at the end."""
    row = source.scan_shape[1] if source.scan_shape else math.isqrt(source.count)
    last = np.arange(max(0, source.count - max(_LEAST_LOOKED_AT, 3 * row)), source.count)
    if not are_blank(source, last[-1:])[0]:
        return False
    if is_blank_run(source, last[-row:]):
        return True
    *earlier, final = _lengths_of_runs(are_blank(source, last))
    return final > max(earlier)


def _lengths_of_runs(blank: NDArray[np.bool_]) -> list[int]:
    return (np.diff([-1, *np.flatnonzero(~blank), len(blank)]) - 1).tolist()
