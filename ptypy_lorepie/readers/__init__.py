"""Detector files, position tables and start arrays, as people save them."""

from .formats import open_frames
from .header import Header
from .source import FrameSource

__all__ = ["FrameSource", "Header", "open_frames"]
