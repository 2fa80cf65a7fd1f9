"""Files that were compressed whole, such as scan.npz.bz2."""

import bz2
import gzip
import lzma
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from .binary import PIECE_BYTES, scratch_space
from .limits import BLOCK_BYTES
from .rosetta import ROSETTA_SUFFIXES

PACKERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_QUICK_BYTES = 2**18
# One small file often gives the frames, then the positions, then the probe, and bzip2 is slow.
_last_unpacked: dict[tuple[Path, int, int], bytes] = {}


@contextmanager
def unpacked(name: str, path: Path, start: bytes, resources: ExitStack) -> Iterator[Path]:
    """An unpacked copy of the file, whose first bytes are `start`, to be opened within the block.

    The copy then loses its name, where the system allows that, so that not even a killed run
    leaves it behind. RosettaSciIO alone opens its files by name again and again.
    """
    folder = Path(tempfile.mkdtemp(prefix="lorepie-"))
    resources.callback(shutil.rmtree, folder, ignore_errors=True)
    copy = folder / path.stem
    status = path.stat()
    key = path.resolve(), status.st_size, status.st_mtime_ns
    with scratch_space(name):
        if kept := _last_unpacked.get(key):
            copy.write_bytes(kept)
        else:
            _unpack(name, path, start, copy)
            _last_unpacked.clear()
            if status.st_size > _QUICK_BYTES and copy.stat().st_size <= 4 * BLOCK_BYTES:
                _last_unpacked[key] = copy.read_bytes()
    yield copy
    if copy.suffix.lower() not in ROSETTA_SUFFIXES:
        shutil.rmtree(folder, ignore_errors=True)


def _unpack(name: str, path: Path, start: bytes, copy: Path) -> None:
    packer = next(packer for magic, packer in PACKERS.items() if start.startswith(magic))
    with packer.open(path) as packed, copy.open("wb") as plain:
        try:
            shutil.copyfileobj(packed, plain, PIECE_BYTES)
        except EOFError as error:
            raise InputError(
                f"{name} is truncated: its {path.stat().st_size:,} bytes end in the middle of "
                "the compressed stream. Copy it again."
            ) from error
