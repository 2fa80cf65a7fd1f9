"""The second half of the paper's reference: Ptypy's own difference map."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

from ..errors import InputError
from ..output.result import Result
from ..parallel.memory import Room
from ..parallel.pool import WorkerPool
from ..preparation import Experiment

_PAPER = {"name": "DM", "alpha": 0.75, "object_inertia": 0.001, "probe_inertia": 0.001}
_WITHOUT_PTYPY = (
    "--reference independent (from the frames that no run uses; leave out factor 1), "
    "--reference FILE.ptyr, or --reference truth with --simulate"
)
_FRAMES_PER_BLOCK = 512


def ptypy_version() -> str:
    try:
        return str(import_module("ptypy").version)
    except ImportError as error:
        raise InputError(
            f"The paper's reference needs Ptypy's DM, but Ptypy cannot be imported ({error}). "
            f"Install Ptypy, or use {_WITHOUT_PTYPY}."
        ) from None


def require_ptypy(pool: WorkerPool) -> None:
    ptypy_version()
    if import_module("ptypy.utils.parallel").size != pool.size:
        raise InputError(
            "Ptypy has joined the other MPI ranks, but this study is to work alone. Import "
            "ptypy_lorepie before ptypy and mpi4py, or use another --reference."
        )


def require_room(experiment: Experiment, pool: WorkerPool) -> None:
    """Ptypy keeps a float frame, a mask and an exit wave of each mode for every position."""
    per_pixel = 4 + 1 + 8 * len(experiment.probe)
    frames = (len(experiment.positions) + _FRAMES_PER_BLOCK) / pool.size
    Room.measure(pool).require(
        frames * experiment.mean_frame.size * per_pixel,
        "Ptypy's DM, which keeps a wave for every frame",
        f"Use a larger --bin, more nodes under MPI, or {_WITHOUT_PTYPY}.",
    )


def refine(
    experiment: Experiment, start: Result, iterations: int, advance: Callable[[str], None]
) -> Result:
    """Run DM from `start`. All ranks call this, and Ptypy shares the frames among them."""
    from ptypy.core import Ptycho
    from ptypy.utils import Param, parallel, verbose

    from ..plugin.loader import LoRePIELoader, PreparedScan

    share = slice(parallel.rank, None, parallel.size)
    mine = replace(experiment, frames=experiment.frames[share], own=experiment.own[share])
    scan = Param(name="BlockFull", coherence=Param(num_probe_modes=len(start.probe)))
    scan.propagation = "nearfield" if experiment.near_field else "farfield"
    scan.data = Param(name=LoRePIELoader.__name__, prepared=PreparedScan(mine, None, {}))
    scan.illumination = Param(model=start.probe.copy(), aperture=Param(form=None))
    scan.illumination.diversity = Param(noise=(0.0, 1.0), power=1.0)
    quiet = {name: Param(active=False) for name in ("interaction", "autoplot", "autosave")}
    pars = Param(verbose_level="error", frames_per_block=_FRAMES_PER_BLOCK, io=Param(quiet))
    pars.scans = Param(scan=scan)
    pars.engines = Param(dm=Param(_PAPER, numiter=iterations, compute_log_likelihood=False))

    level = verbose.logger.level
    try:
        ptycho = Ptycho(pars, level=4)
        while not ptycho.model.end_of_scan:
            ptycho.model.new_data()
        (obj,), (probe,) = ptycho.obj.storages.values(), ptycho.probe.storages.values()
        # Ptypy rescales the start that it is given, so the arrays are set afterwards.
        obj.data[0], probe.data[:] = start.obj, start.probe
        for pod in ptycho.pods.values():
            if pod.active:
                pod.exit = pod.probe * pod.object
        # Stepped from here, because Ptycho.run has no way to report progress.
        ptycho.runtime.iter_info = []
        engine = ptycho.engines["dm"]
        engine.initialize()
        engine.prepare()
        while not engine.finished:
            engine.iterate()
            advance("")
        engine.finalize()
    finally:
        verbose.logger.setLevel(level)
    return replace(start, obj=obj.data[0].copy(), probe=probe.data.copy())
