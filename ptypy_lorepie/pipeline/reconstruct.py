"""From a detector's frames to a result, in one call."""

import os
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..output.destination import Destination
from ..parallel import ranks
from ..settings import Settings
from ..settings.schema import refuse_unknown
from . import signals

if TYPE_CHECKING:
    from ..output.result import Result


def reconstruct(
    data: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
    comm: Any = None,
    **settings: Any,
) -> "Result":
    """Reconstruct `data`: a file's path, or frames as a (slow, fast, row, column) array or a stack.

    `settings` are the flags of `lorepie reconstruct`, with underscores. Quantities are text with a
    unit. Where a flag takes a file, an array will do. With `method="lorepie"`, `denoiser` may be
    your own function from a complex patch to a patch, which several threads may call at once.

    With `output`, a .ptyr path, the result and its pictures are written there and the run keeps
    a checkpoint, from which `resume` continues. Existing files are kept unless `overwrite` is set,
    and inputs always are. `progress=False` prints only warnings.

    Under mpiexec, all ranks make the same call, share the frames and get the same result. `comm`
    is another mpi4py communicator: `MPI.COMM_SELF` gives each rank a job of its own.

    Raises `InputError` for what cannot be used, and `DivergenceError` if the run blows up.
    """
    comm = ranks.world() if comm is None else comm
    with ranks.failing_together(comm):
        refuse_unknown(settings, ("output", "overwrite", "resume", "progress", "comm"))
        checked = Settings.from_user(**settings).for_method()
        destination = None
        if output is not None:
            destination = Destination.at(output, overwrite=overwrite, resume=resume)
        elif resume or checked.checkpoint_every:
            raise InputError("Checkpoints are kept beside the result, so give output='out.ptyr'.")
        # The import takes a second, in which SIGUSR1 must not end the process either.
        with signals.stop_request() if destination else nullcontext():
            from .job import carry_out

            return carry_out(data, checked, destination, comm, progress)
