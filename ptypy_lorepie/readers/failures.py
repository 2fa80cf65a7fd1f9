"""The messages for files that cannot be read, which every format shares."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from ..errors import InputError


def truncated(
    name: str, needed: int, found: int, unit: str = "bytes", more: str = "", at_least: bool = False
) -> InputError:
    return InputError(
        f"{name} is truncated: it should hold {'at least ' * at_least}{needed:,} {unit} and holds "
        f"{found:,}{more}. Copy it again, or wait until it has been written."
    )


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn what a parser raises on a damaged file into a message that names the file.

    Parsers raise nearly anything on bad bytes, from struct.error to KeyError, so no shorter list
    of exceptions would do.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{name} cannot be read: permission denied.") from error
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or name} does not exist. Check the path.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name} cannot be read ({cause}). It may be damaged or incomplete: "
            "copy or export it again."
        ) from error


def import_extra(module: str, needed_for: str) -> ModuleType:
    """A module of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("rsciio", "RosettaSciIO")
        raise InputError(
            f"{needed_for} needs {package}, which is in the 'formats' extra. In the "
            'ptypy-lorepie checkout, run: pip install ".[formats]"'
        ) from error
