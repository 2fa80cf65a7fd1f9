"""Detector files, position tables and start arrays, as people save them."""

from .arrays import read_array
from .companions import files_read, would_disturb
from .formats import open_frames
from .header import Header
from .lines import line_shape
from .positions import PositionTable, read_positions
from .source import FrameSource

__all__ = [
    "FrameSource",
    "Header",
    "PositionTable",
    "files_read",
    "line_shape",
    "open_frames",
    "read_array",
    "read_positions",
    "would_disturb",
]
