"""The Ptypy host. Importing it registers the engines and the loader."""

from ptypy.core import Ptycho
from ptypy.utils import parallel

from ..compat.load_run import never_wait_without_scans
from ..parallel.ranks import abort_on_uncaught
from . import adaptive, chain, engine, loader  # noqa: F401
from .warn import warn

# Otherwise an error on one rank, anywhere in a run script, leaves the others waiting for ever.
abort_on_uncaught(parallel.comm)
never_wait_without_scans(Ptycho, warn)
Ptycho.run = chain.checked_run
