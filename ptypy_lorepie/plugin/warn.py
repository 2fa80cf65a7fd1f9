"""Warnings that reach a Ptypy user."""

import logging
import warnings

from ptypy.utils import parallel

from ..findings import Finding


def warn(*findings: Finding) -> None:
    """A `UserWarning` of each that is no mere note, on the first rank.

    Ptypy hands Python's warnings to a logger that has no handler, and so drops them all. Its own
    logger hides them at its default level.
    """
    log = logging.getLogger("py.warnings")
    handlers = (*log.handlers, *logging.getLogger().handlers)
    unheard = all(isinstance(handler, logging.NullHandler) for handler in handlers)
    messages = [each.message for each in findings if each.level != "note"]
    for message in messages if parallel.master else ():
        console = logging.StreamHandler()
        console.setFormatter(logging.Formatter("Warning: %(text)s", defaults={"text": message}))
        if unheard:
            log.addHandler(console)
        try:
            warnings.warn(message, stacklevel=2)
        finally:
            log.removeHandler(console)
