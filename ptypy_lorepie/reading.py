"""What all reading of files shares: plain messages for failures, and text in any encoding."""

import codecs
import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from .errors import InputError

MAX_TEXT_BYTES = 2**28

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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
    return InputError(
        f"{name} is truncated: it should hold {'at least ' * at_least}{needed:,} {unit} and holds "
        f"{found:,}{more}. Copy it again, or wait until it has been written."
    )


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


def too_new(found: int, known: int, path: Path) -> InputError:
    return InputError(
        f"{path} has format version {found}, and this ptypy-lorepie reads up to {known}. "
        "Upgrade ptypy-lorepie."
    )


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, without byte-order marks and with every line ending as "\\n"."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a text file.")
    with explained(str(path)):
        size = path.stat().st_size
        if size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} holds {size:,} bytes; the limit for a text file is {MAX_TEXT_BYTES:,}. "
                "Is it the right file?"
            )
        text = _decode(path.read_bytes()).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, such as CSV.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = content[0:4096:2], content[1:4096:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > 4 * letters.count(0):
            return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
