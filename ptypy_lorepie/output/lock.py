"""One run to an output at a time. The lock is the system's, so it ends with its process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import InputError


@contextmanager
def locked(file: Path, output: Path) -> Iterator[None]:
    """Hold `file`, or refuse `output` as another run's. Where there are no locks, just go on.

    The file is removed afterwards, and so are the folders made for it if they stay empty.
    """
    from filelock import FileLock, Timeout

    with ExitStack() as undo:
        for folder in reversed(file.parents):
            if not folder.exists():
                undo.callback(_remove, folder)
        try:
            # A soft lock is a mere file, which a run that was killed would leave in the way.
            undo.enter_context(FileLock(file, timeout=0, fallback_to_soft=False))
        except Timeout:
            raise InputError(
                f"Another run is writing {output}. Wait for it to end, or name another output."
            ) from None
        except OSError:
            pass
        undo.callback(_remove, file)
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()
