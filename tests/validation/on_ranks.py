"""Under mpiexec: judge one estimate with its frames dealt unevenly, then make a whole run."""

import pickle
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ptypy_lorepie import reconstruct
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.misfit import account_of
from ptypy_lorepie.solver.self_check import residuals_of
from ptypy_lorepie.solver.validation import validate

folder, pool = Path(sys.argv[1]), WorkerPool(MPI.COMM_WORLD)
scan, frames, settings = pickle.loads((folder / "job").read_bytes())
# The last rank gets none.
own = scan.subset(np.random.default_rng(0).integers(pool.size - 1, size=256) == pool.rank)
found = validate(own, pool), residuals_of(own, pool, True), reconstruct(frames, **settings)
(folder / str(pool.rank)).write_bytes(pickle.dumps((*found, account_of(own, pool, True))))
