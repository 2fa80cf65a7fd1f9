"""Run under mpiexec by test_ranks.py: prepares each job on all ranks, and saves what each got."""

import pickle
import sys
from pathlib import Path

from mpi4py import MPI

from ptypy_lorepie import InputError
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings


def in_ptypy(data, keywords):
    from ptypy.core import Ptycho
    from ptypy.utils import Param

    from ptypy_lorepie import electron_scan

    p = Param(scans=Param(scan=electron_scan(data, **keywords)), frames_per_block=17)
    p.io = Param(interaction=Param(active=False), autoplot=Param(active=False))
    views = Ptycho(p, level=2).model.scans["scan"].diff_views
    return {view.layer: view.data.copy() for view in views if view.active}


folder, pool = Path(sys.argv[1]), WorkerPool(MPI.COMM_WORLD)
outcomes = {}
for name, (data, keywords) in pickle.loads((folder / "jobs").read_bytes()).items():
    try:
        if name == "ptypy":
            outcomes[name] = in_ptypy(data, keywords)
        else:
            outcomes[name] = prepare(data, Settings.from_user(**keywords), pool)
    except InputError as error:
        outcomes[name] = str(error)
(folder / f"rank {pool.rank}").write_bytes(pickle.dumps(outcomes))
