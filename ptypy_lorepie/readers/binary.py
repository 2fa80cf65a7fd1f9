"""Random access to bytes on disk, compressed or not.

Nothing here maps a file into memory: pages of a map stay resident once they have been touched, so
that a pass over a scan would cost as much memory as the scan.
"""

import errno
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..errors import InputError
from ..reading import truncated
from .limits import BLOCK_BYTES
from .source import FrameSource

PIECE_BYTES = 2**18


class Bytes:
    """An open file, which threads can read at any offset. It closes with `resources`."""

    def __init__(self, name: str, file: IO[bytes], resources: ExitStack) -> None:
        self.name = name
        self._file = resources.enter_context(file)
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        with self._lock:
            return self._file.seek(0, os.SEEK_END)

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            content = self._file.read(size)
        if len(content) < size:
            raise truncated(self.name, offset + size, self.size)
        return content


class Scratch(Bytes):
    """Bytes of our own making: in memory while they are few, then in a nameless temporary file."""

    def __init__(self, name: str, resources: ExitStack) -> None:
        super().__init__(name, tempfile.SpooledTemporaryFile(BLOCK_BYTES), resources)  # noqa: SIM115

    def append(self, content: Any) -> None:
        with self._lock, scratch_space(self.name):
            self._file.seek(0, os.SEEK_END)
            self._file.write(content)

    def clear(self) -> None:
        with self._lock:
            self._file.truncate(0)


class Unpacked(Scratch):
    """A compressed stream, unpacked once, and only as far as it is read."""

    def __init__(self, name: str, pieces: Iterator[bytes], resources: ExitStack) -> None:
        super().__init__(name, resources)
        self._pieces = pieces
        self._unpacking = threading.Lock()

    def read(self, offset: int, size: int) -> bytes:
        with self._unpacking:
            while self.size < offset + size and (piece := next(self._pieces, None)) is not None:
                self.append(piece)
        return super().read(offset, size)


@contextmanager
def scratch_space(name: str) -> Iterator[None]:
    """Blame a full temporary folder on the folder, and not on the file being read."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        folder = tempfile.gettempdir()
        raise InputError(
            f"{name} has to be unpacked in {folder}, which is too small "
            f"({shutil.disk_usage(folder).total:,} bytes in all). Set TMPDIR to a roomier folder."
        ) from error


def short_of_frames(name: str, count: int, record_bytes: int, size: int) -> InputError:
    whole = f" ({size // record_bytes:,} whole frames of {count:,})"
    return truncated(name, count * record_bytes, size, more=whole)


class RecordFrames(FrameSource):
    """Frames in records of one size, as detectors stream them. `decode` unpacks one record."""

    def __init__(
        self,
        content: Bytes,
        shape: Sequence[int],
        dtype: DTypeLike,
        record_bytes: int,
        decode: Callable[[bytes], NDArray],
    ) -> None:
        super().__init__(content.name, shape, dtype)
        self._content = content
        self._record_bytes = record_bytes
        self._decode = decode
        if content.size < self.count * record_bytes:
            raise short_of_frames(self.name, self.count, record_bytes, content.size)

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        for frame, index in zip(frames, indices.tolist(), strict=True):
            record = self._content.read(index * self._record_bytes, self._record_bytes)
            frame[...] = self._decode(record)
