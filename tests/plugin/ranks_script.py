"""Run the named cases under mpiexec, and save what each rank ends up with."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import xray
from ptypy.utils import parallel

ENGINE = {"name": "LoRePIE", "numiter": 8, "random_seed": 3, "keep_phase": 0.1, "alpha": 0.2}
REFINE = {"method": "GridSearch", "start": 3, "interval": 2, "amplitude_decay": False}
REFINE |= {"amplitude": 2.5 * xray.PIXEL, "max_shift": 3.5 * xray.PIXEL}


def shared_object():
    ptycho = xray.build(ENGINE, scans=[xray.scan(), xray.scan(side=3)])
    xray.share(ptycho, ptycho.obj).run()
    return ptycho


def fail_on_the_last_rank(*_):
    if parallel.rank == parallel.size - 1:
        raise OSError("the disk is on fire")


def failing_loader():
    fail_on_the_last_rank()
    return xray.run(ENGINE)


CASES = {
    "plain": lambda: xray.run(ENGINE),
    "again": lambda: xray.run(ENGINE),
    "merges": lambda: xray.run(ENGINE | {"merges": 7}),
    "full": lambda: xray.run(ENGINE | {"probe_center_tol": 0.5}, scans=[xray.scan("Full")]),
    "one frame": lambda: xray.run(ENGINE, scans=[xray.scan("BlockGradFull", side=1)]),
    "modes": lambda: xray.run(ENGINE, scans=[xray.scan(probe_modes=2, object_modes=2)]),
    "shared object": shared_object,
    "late": lambda: xray.run(ENGINE, scans=[xray.scan(trickle=5)]),
    "refined": lambda: xray.run(
        ENGINE | {"position_refinement": xray.u.Param(REFINE)}, scans=[xray.scan(misplaced=True)]
    ),
    "refined without frames": lambda: xray.run(
        ENGINE | {"position_refinement": xray.u.Param(REFINE)},
        scans=[xray.scan(side=2), xray.scan(side=5)],
    ),
    "adaptive and late": lambda: xray.run(
        {"name": "AdaptiveLoRePIE", "numiter": 20, "random_seed": 3},
        scans=[xray.scan(side=6, trickle=9)],
    ),
    "searched": lambda: xray.run(
        {"name": "LoRePIE", "numiter": 40, "random_seed": 3, "object_step": "auto"},
        scans=[xray.scan(side=8), xray.scan(side=1)],
    ),
    "failing denoiser": lambda: xray.run(
        {"name": "LoRePIE", "denoiser": lambda patch: fail_on_the_last_rank() or patch}
    ),
    "scrambled": lambda: xray.run(ENGINE, scans=[xray.scan(order="F")]),
    "failing loader": failing_loader,
    "diverging": lambda: xray.run(ENGINE | {"numiter": 40, "alpha": 80.0, "beta": 80.0}),
}

if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    for name in names:
        parallel.loadmanager.reset()
        ptycho = CASES[name]()
        np.savez(
            Path(folder) / f"{name}-{parallel.rank}.npz",
            obj=xray.values(ptycho.obj),
            probe=xray.values(ptycho.probe),
            errors=xray.errors(ptycho),
            positions=xray.positions_px(ptycho),
            keep_phase=ptycho.runtime.lorepie["e0"].get("keep_phase", 0),
            held=sum(view.active for view in ptycho.diff.views.values()),
        )
