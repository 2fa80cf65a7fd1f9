"""Writing files: checked before the work starts, and then written all or none."""

import errno
import os
import re
import tempfile
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from .errors import InputError


def check_writable(path: Path, *, new_folders: bool = False) -> None:
    """Refuse a file that cannot be written. With `new_folders`, its folder need not exist yet."""
    try:
        folder = next(parent for parent in path.parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{folder} is a file, but it must be a folder. Name another.")
        if folder != path.parent and not new_folders:
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, so it cannot be written. Choose another name.")
        # The name is as long as that of the scratch file which the real write goes through.
        with tempfile.NamedTemporaryFile(dir=folder, prefix=f".{path.name}.check") as file:
            file.write(b"\0")
            file.flush()
    except OSError as error:
        raise _unwritable(path, error) from error


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from error


def scratch_for(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")


def write_all(
    contents: Mapping[Path, bytes | Future[bytes]], only_new: Collection[Path] = ()
) -> None:
    """Put each file in place, in this order, once all of them are safely on disk.

    If one of `only_new` exists by then, FileExistsError is raised and it stays as it is.
    """
    scratch = {path: scratch_for(path) for path in contents}
    try:
        # Those that are still being made wait until the others are on disk.
        for path, content in sorted(contents.items(), key=lambda item: isinstance(item[1], Future)):
            with scratch[path].open("wb") as file:
                file.write(content.result() if isinstance(content, Future) else content)
                file.flush()
                os.fsync(file.fileno())
        require_new(only_new)
        for path in contents:
            if path in only_new:
                _place_new(scratch[path], path)
            else:
                scratch[path].replace(path)
    except FileExistsError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        for leftover in scratch.values():
            with suppress(OSError):
                leftover.unlink()


def require_new(paths: Collection[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "It exists", str(path))


def _place_new(scratch: Path, path: Path) -> None:
    """Unlike a rename, a link fails if a rival has been quicker. Not every disk has links."""
    try:
        os.link(scratch, path)
    except OSError:
        require_new([path])
        scratch.replace(path)


def remove_stale_scratch(path: Path) -> None:
    """Delete the scratch files for `path` that a killed process left behind."""
    import psutil

    scratch = re.compile(rf"\.{re.escape(path.stem)}\.(\d{{1,9}})\.part{re.escape(path.suffix)}")
    for other in path.parent.glob(".*.part*"):
        match = scratch.fullmatch(other.name)
        if match and not psutil.pid_exists(int(match[1])):
            other.unlink(missing_ok=True)


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror or error}). "
        "Check the folder's permissions and free space, or write elsewhere."
    )
