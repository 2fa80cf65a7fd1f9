"""What all reading of files shares: plain messages for failures, and text in any encoding."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from .errors import InputError
from .paths import user_path

MAX_TEXT_BYTES = 2**28

# Among all encodings, a short file with one µ or Å would fit many, and get another unit.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_PADDING = "\0\x1a"
"""What preallocated files and those of DOS end in."""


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
            "copy or export it again, or wait until it has been written."
        ) from error


@contextmanager
def blamed(path: Path, line: int) -> Iterator[None]:
    """Put the file and the line before a refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


@contextmanager
def quiet(package: str) -> Iterator[None]:
    """Damage gets one message of ours, and not the parser's log as well."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def truncated(
    name: str, needed: int, found: int, unit: str = "bytes", more: str = "", at_least: bool = False
) -> InputError:
    wanted = f"at least {needed:,}" if at_least else f"{needed:,}"
    return InputError(
        f"{name} is truncated: it should hold {wanted} {unit} and holds {found:,}{more}. "
        "Copy it again, or wait until it has been written."
    )


def import_extra(module: str, needed_for: str, extra: str = "formats") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("rsciio", "RosettaSciIO")
        raise InputError(
            f"{needed_for} needs {package}, which is in the '{extra}' extra. In the "
            f'ptypy-lorepie checkout, run: pip install ".[{extra}]"'
        ) from error


def too_new(found: int, known: int, path: Path) -> InputError:
    return InputError(
        f"{path} has format version {found}, and this ptypy-lorepie reads up to {known}. "
        "Upgrade ptypy-lorepie."
    )


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, without byte-order marks and with every line ending as "\\n"."""
    import chardet

    path = user_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a text file.")
    with explained(str(path)):
        size = path.stat().st_size
        if size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} holds {size:,} bytes; the limit for a text file is {MAX_TEXT_BYTES:,}. "
                "Is it the right file?"
            )
        content = path.read_bytes()
    # The padding would pass for binary data.
    filled = max(1, len(content.rstrip(_PADDING.encode())))
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=filled)
    encoding = found["encoding"]
    if encoding is None or "\0" in (text := content.decode(encoding, "replace").rstrip(_PADDING)):
        raise InputError(f"{path} is not a text file. Save it as plain text, such as CSV.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
