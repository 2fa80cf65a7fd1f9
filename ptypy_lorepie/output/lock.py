"""One run to an output at a time.

The lock is the system's, so it ends with its process however that dies. It is a record lock and
not `flock`, which some cluster file systems keep within one node.
"""

import errno
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from ..errors import InputError

# A process can take its own record lock again, and loses it by closing the file anywhere.
_held: set[tuple[int, str]] = set()
_held_guard = threading.Lock()
# Past the holder's name, since Windows lets nobody read a locked byte.
_LOCKED_BYTE = 1024
_ATTEMPTS = 10


@contextmanager
def locked(file: Path, output: Path) -> Iterator[None]:
    """Hold `file`, or refuse `output` as another run's. Where there are no locks, just go on.

    The file is removed afterwards, and so are the folders made for it if they stay empty.
    """
    key = (os.getpid(), os.path.realpath(file))
    with ExitStack() as undo:
        with _held_guard:
            if key in _held:
                raise _busy(output, "in this process")
            _held.add(key)
            undo.callback(_held.discard, key)
        for folder in reversed(list(takewhile(lambda each: not each.exists(), file.parents))):
            undo.callback(_remove, folder)
        with suppress(OSError):
            undo.callback(_release, file, _acquire(file, output))
        yield


def _acquire(file: Path, output: Path) -> int:
    for _ in range(_ATTEMPTS):
        file.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as undo:
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
            undo.callback(os.close, descriptor)
            if _is_taken(descriptor):
                os.lseek(descriptor, 0, os.SEEK_SET)
                raise _busy(output, os.read(descriptor, 200).decode(errors="replace").strip())
            # Its last holder may have removed the file since it was opened.
            if file.exists() and os.path.samestat(os.fstat(descriptor), file.stat()):
                undo.pop_all()
                with suppress(OSError):
                    os.lseek(descriptor, 0, os.SEEK_SET)
                    holder = f"process {os.getpid()} on {socket.gethostname()}"
                    os.write(descriptor, holder.ljust(200).encode())
                return descriptor
    raise OSError("The file system does not tell its files apart.")


def _is_taken(descriptor: int) -> bool:
    """Lock the file if nobody else has."""
    os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            os.lockf(descriptor, os.F_TLOCK, 1)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False


def _release(file: Path, descriptor: int) -> None:
    # Removed while it is locked, so that nobody else has it. Windows removes only a closed file.
    if sys.platform != "win32":
        _remove(file)
    os.close(descriptor)
    if sys.platform == "win32":
        _remove(file)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


def _busy(output: Path, holder: str) -> InputError:
    who = f" ({holder})" if holder else ""
    return InputError(
        f"Another run{who} is writing {output}. Wait for it to end, or name another output."
    )
