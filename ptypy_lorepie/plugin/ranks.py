"""The ranks among which Ptypy shares its frames."""

from ptypy.utils import parallel

from ..parallel.pool import WorkerPool
from ..parallel.ranks import world


def ptypys_pool() -> WorkerPool:
    """Tasks of one launch that share no MPI are refused. Ptypy would have each do the whole job."""
    world()
    return WorkerPool(parallel.comm if parallel.MPIenabled else None)
