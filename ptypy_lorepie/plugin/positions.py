"""Ptypy's own position refinement, made repeatable and kept alike across modes and ranks."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.coherence import Source
from ..model.forward import ForwardModel
from ..model.prediction import predict
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from ..solver.worker import BeforeVisit
from .internals import judging_by, refiner
from .views import ViewedScan, move_views

_MOST_SHIFT_PX = 1000
"""Ptypy pads the object by `max_shift`, whose default of 2 um is far too much for electrons."""


def check_refinement(engine: Any) -> None:
    """Of any engine. Ptypy would fail at these only when that engine's turn has come."""
    settings = engine.p.get("position_refinement")
    if not (hasattr(engine, "POSREF_ENGINES") and settings and _is_wanted(settings)):
        return
    for name, choices in (("method", engine.POSREF_ENGINES), ("metric", ("fourier", "photon"))):
        if settings[name] not in choices:
            raise InputError(
                f"position_refinement.{name} is '{settings[name]}'. Choose {' or '.join(choices)}."
            )
    if settings["interval"] < 1:
        raise InputError(f"position_refinement.interval is {settings['interval']}. Use 1 or more.")


def start_if_set(engine: Any) -> None:
    """Ptypy would silently skip a refinement that has no start."""
    settings, defaults = engine.p.position_refinement, engine.DEFAULT.position_refinement
    is_set = any(settings[name] != defaults[name] for name in defaults if name != "record")
    if is_set and not _is_wanted(settings):
        settings.start = 0


def _is_wanted(settings: Any) -> bool:
    return settings.get("start") is not None or settings.get("stop") is not None


def drop_if_futile(engine: Any) -> str | None:
    """Turn off a refinement that cannot move a view, and return why. Ptypy would not say."""
    settings = engine.p.position_refinement
    if not _is_wanted(settings):
        return None
    pixel = max(storage.psize.max() for storage in engine.ob.storages.values())
    widest = max(max(storage.shape[1:]) for storage in engine.ob.storages.values())
    if settings.amplitude <= pixel:
        cause = f"its amplitude of {settings.amplitude:.3g} m is not above a pixel"
    elif settings.max_shift > pixel * max(widest, _MOST_SHIFT_PX):
        cause = f"its max_shift of {settings.max_shift:.3g} m is wider than the object"
    else:
        return None
    settings.start = settings.stop = None
    return f"{cause}; Ptypy moves positions by whole pixels of {pixel:.3g} m"


def check_ranks_agree(engine: Any, pool: WorkerPool) -> None:
    """Ptypy's broadcast scrambles an array in Fortran order, such as a transposed table."""
    if pool.size == 1:
        return
    positions = np.array([view.coord for view in engine.ob.views.values()])
    if len(set(pool.gather(zlib.crc32(positions.tobytes())))) > 1:
        raise InputError(
            "The MPI ranks disagree about the positions. Let the loader's load_positions return "
            "np.ascontiguousarray(positions), and draw any random ones from a fixed seed."
        )


@contextmanager
def refining(
    engine: Any, viewed: Sequence[ViewedScan], pool: WorkerPool
) -> Iterator[BeforeVisit | None]:
    """Yield what refines one frame's position, or None if this sweep refines none."""
    search, settings, sweep = refiner(engine), engine.p.position_refinement, engine.curiter
    if search is None or not settings.start <= sweep < settings.stop or sweep % settings.interval:
        yield None
        return
    search.update_constraints(sweep)
    moved = {}

    def refine(scan: int, frame: int) -> None:
        view = viewed[scan].views[frame]
        seen = viewed[scan].scan
        # Ptypy would predict the frame of a thin specimen and a perfect detector.
        if seen.slices > 1 or seen.blur_px or seen.has_descan or _adds_counts(seen):
            subpixel = bool(engine.p.get("subpixel"))
            ours = partial(_error, viewed[scan], frame, settings.metric, subpixel)
            with judging_by(search, ours):
                search.update_view_position(view)
        else:
            search.update_view_position(view)
        moved[view.ID] = view.pod.ob_view.coord.copy()
        viewed[scan].read_positions(slice(frame, frame + 1))

    # Ptypy's annealing draws from NumPy's global generator.
    users_state = np.random.get_state()  # noqa: NPY002
    seeds = np.random.SeedSequence((engine.seed, sweep, pool.rank))
    np.random.seed(seeds.generate_state(4))  # noqa: NPY002
    try:
        yield refine
    finally:
        np.random.set_state(users_state)  # noqa: NPY002
    # It also moves only a frame's first mode, and only on the rank that holds the frame.
    move_views(engine.ptycho, moved, pool)


def _error(viewed: ViewedScan, frame: int, metric: str, subpixel: bool, *_: Any) -> float:
    """The Fourier or photon error of a frame, where its view now lies."""
    viewed.read_positions(slice(frame, frame + 1))
    scan = viewed.scan.subset(np.arange(len(viewed.views)) == frame)
    corner = scan.corners()
    if corner.min() < 0 or (corner + scan.probe.shape[1:] > scan.obj.shape[1:]).any():
        return np.inf
    (expected,) = predict(scan, subpixel)
    errors = ForwardModel.of(scan).likelihood(expected, scan.frames[0], scan.mask(0))[1]
    return errors[1] if metric == "photon" else errors[0]


def _adds_counts(scan: Scan) -> bool:
    """Whether a frame holds more than the waves of Ptypy's own modes."""
    return bool(np.any(scan.instrument.value("background")) or Source.of(scan))
