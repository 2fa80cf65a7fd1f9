"""The messages for files that cannot be read, which every format shares."""

import importlib
from types import ModuleType

from ..errors import InputError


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
