"""Detector files, position tables and start arrays, as people save them."""

from .arrays import read_array
from .companions import files_read, would_disturb
from .formats import open_frames
from .header import Header
from .lines import line_shape
from .night import leading, scans_in
from .positions import PositionTable, read_positions
from .source import FrameSource
from .unfinished import why_unfinished
from .writers import stamp

__all__ = [
    "FrameSource",
    "Header",
    "PositionTable",
    "files_read",
    "leading",
    "line_shape",
    "open_frames",
    "read_array",
    "read_positions",
    "scans_in",
    "stamp",
    "why_unfinished",
    "would_disturb",
]
