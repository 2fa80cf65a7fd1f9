"""The signs that another program is still writing a file."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError

REST_MINUTES = 2
"""A file that has not changed for so long is taken as left by its writer."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
START_BYTES = 4096 + 24


def superblock(start: bytes) -> bytes:
    """What follows HDF5's signature in the start of a file. Empty for other formats."""
    offsets = (at for at in (0, 512, 1024, 2048, 4096) if start.startswith(_HDF5, at))
    return next((start[at + len(_HDF5) :].ljust(16, b"\0") for at in offsets), b"")


def is_marked_open(path: Path) -> bool:
    """HDF5 sets a flag while it writes, also where there are no locks. A crash leaves it set."""
    with path.open("rb") as file:
        block = superblock(file.read(START_BYTES))
    return bool(block and block[12 if block[0] < 2 else 3] & 1)


def has_rested(*paths: Path) -> bool:
    return all(time.time() - path.stat().st_mtime > 60 * REST_MINUTES for path in paths)


def refuse_open_hdf5(name: str, path: Path) -> None:
    # To test a lock is to take it for a moment, which could keep a writer from opening the file.
    # So the flag comes first: once it is set, the writer is in.
    if not is_marked_open(path):
        return
    if _is_locked(path):
        raise being_written(name, "another program has locked it")
    if not has_rested(path):
        raise InputError(
            f"{name} is still being written, or its writer ended without closing it. Wait until "
            f"it is closed, or has not changed for {REST_MINUTES} minutes."
        )


def _is_locked(path: Path) -> bool:
    with path.open("rb") as file, suppress(ImportError, OSError):  # Where there are no locks.
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def unchanged(name: str, state: Callable[[], object]) -> Iterator[None]:
    """Refuse what was read within, if `state` has changed. That outranks any other refusal."""

    def check() -> None:
        with suppress(OSError):  # A file that is moved away stays whole for those who have it open.
            if state() != before:
                raise being_written(name, "it changed while it was read")

    before = state()
    try:
        yield
    except Exception:
        check()
        raise
    check()


def being_written(name: str, sign: str) -> InputError:
    return InputError(f"{name} is still being written: {sign}. Wait until it is whole.")
