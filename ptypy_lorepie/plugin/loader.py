"""Any scan that the command reads, as a Ptypy scan."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ptypy import utils as u
from ptypy.core.data import PtyScan
from ptypy.core.geometry import Geo
from ptypy.experiment import register
from ptypy.utils import parallel

from .. import physics
from ..errors import InputError
from ..findings import carried
from ..findings import run as say
from ..findings.hosts import OUR_LOADER, speaking_to
from ..output.ptyr_writer import NO_FRAMES, NOMINAL_WAVELENGTH
from ..parallel.pool import WorkerPool
from ..parallel.ranks import failing_together
from ..paths import user_path
from ..pipeline.progress import Progress
from ..preparation import Experiment, prepare
from ..settings import Settings
from ..settings.schema import FILES, OPTIONS
from .ranks import ptypys_pool
from .warn import warn

MODELS = ("BlockGradFull", "BlockFull", "GradFull", "Full")

_DECIDED_BY_SETTINGS = {
    "shape": "Use its setting 'bin'",
    "rebin": "Use its setting 'bin'",
    "center": "Leave it out",
    "auto_center": "Leave it out",
    "orientation": "Use its settings 'rotation' and 'transpose'",
    "psize": "Use its setting 'detector_pixel'",
    "distance": "Use its setting 'detector_pixel'",
    "energy": "Use its setting 'energy'",
    "add_poisson_noise": "Leave it out",
}
_OF_THE_PROBE = ("probe_modes", "source_size", "refine_aberrations")
_ON_THE_ENGINE = {
    "thickness": "Set number_of_slices and slice_thickness on the engine AdaptiveLoRePIE",
    "slices": "Set number_of_slices and slice_thickness on the engine AdaptiveLoRePIE",
    "tilt": "Set it on the engine AdaptiveLoRePIE",
    "drift": "Set drift=True on the engine AdaptiveLoRePIE",
    "detector_blur": "Set it on the engine AdaptiveLoRePIE",
    "background": "AdaptiveLoRePIE decides that for itself, so leave it out",
}
_LARGEST_CURVATURE = 1e-6
_FRAMES_PER_EXCHANGE = 256


@dataclass(frozen=True, eq=False, repr=False)
class PreparedScan:
    """Frames that `electron_scan` has read already. Ptypy saves no parameter of such a type."""

    experiment: Experiment
    file: str | None
    settings: dict[str, Any]

    def unless_changed(self, file: str | None, settings: Any) -> Experiment:
        keywords = dict(settings or {})
        changed = ["file"] if file != self.file else []
        changed += [
            name
            for name in sorted(keywords.keys() | self.settings.keys())
            if not np.array_equal(keywords.get(name, ()), self.settings.get(name, ()))
        ]
        if changed:
            raise InputError(
                f"'{changed[0]}' was changed after electron_scan read the frames and made the "
                "probe. Pass it to electron_scan."
            )
        return self.experiment


@register()
class LoRePIELoader(PtyScan):
    """
    Frames from any file that ptypy-lorepie reads, centred, mended and binned as by its command.

    `ptypy_lorepie.electron_scan` sets this loader up together with a start probe.

    Defaults:

    [name]
    default = LoRePIELoader
    type = str
    help =

    [file]
    default = None
    type = str
    help = The file or folder that holds the frames

    [settings]
    default = None
    type = Param, dict
    help = The data and geometry keywords of ptypy_lorepie.reconstruct
    doc = For example, ``dict(energy="300keV", semiangle="1.03mrad", step="3.125nm")``.

    [prepared]
    default = None
    type = PreparedScan
    help = Set by electron_scan, so that the file is read once
    userlevel = 2

    [outline]
    default = None
    type = Param, dict
    help = Set by electron_scan: the optics and the outermost positions, for Ptycho.load_run
    userlevel = 2
    """

    experiment: Experiment | None

    def __init__(self, pars: Any = None, **kwargs: Any) -> None:
        super().__init__(pars, **kwargs)
        info = self.info
        for name, instead in _DECIDED_BY_SETTINGS.items():
            if not np.array_equal(info[name], 1 if name == "rebin" else self.DEFAULT[name]):
                raise InputError(f"LoRePIELoader sets '{name}' itself. {instead}.")
        self.load_in_parallel = self.load_common_in_parallel = True
        prepared = info.pop("prepared")
        self.experiment = prepared and prepared.unless_changed(info.file, info.settings)
        self.p = info.copy(99)  # Saved by io.rformat="used_params".

    def initialize(self) -> None:
        """The file is read only now, so that `load_run(load_data=False)` does not need it."""
        info = self.info
        if self.experiment is None and info.file is None and info.outline:
            warn(say.frames_stand_in())
            info.experimentID, info.save, optics = NO_FRAMES, None, info.outline["optics"]
        else:
            u.verbose.ilog_newline()  # Ends Ptypy's line of progress.
            self.experiment = self.experiment or _read(info.file, info.settings, bool(info.outline))
            optics = _optics(self.experiment)
        info.update(optics, auto_center=False)
        self.meta.update(optics)
        super().initialize()

    def load_positions(self) -> NDArray:
        return self.experiment.positions if self.experiment else self.info.outline["corners"]

    def load_weight(self) -> NDArray:
        if self.experiment is None:
            return np.zeros(u.expect2(self.info.shape), bool)
        mask = self.experiment.mask
        return np.ones(self.experiment.mean_frame.shape, bool) if mask is None else mask

    def load(self, indices: list[int]) -> tuple[dict, dict, dict]:
        experiment = self.experiment
        if experiment is None:
            return dict.fromkeys(indices, self.load_weight().astype(np.float32)), {}, {}
        frames = _fetch(experiment, indices)
        good = self.load_weight()
        weights = dict.fromkeys(indices, good)
        for index in set(indices).intersection(experiment.left_out.tolist()):
            # The position stays, but tells nothing. Ptypy divides by the count of good pixels,
            # so the darkest one is kept.
            weights[index] = np.zeros_like(good)
            weights[index].flat[np.where(good, experiment.mean_frame, np.inf).argmin()] = 1
            frames[index] = (experiment.mean_frame * weights[index]).astype(np.float32)
        return {index: frames[index] for index in indices}, {}, weights


def _fetch(experiment: Experiment, wanted: list[int]) -> dict[int, NDArray]:
    """The frames that Ptypy deals to this rank, from the ranks that read them."""

    def held(indices: list[int]) -> dict[int, NDArray]:
        places = np.flatnonzero(np.isin(experiment.own, indices))
        return {int(experiment.own[place]): experiment.frames[place] for place in places}

    if parallel.size == 1:
        return held(wanted)
    pool = WorkerPool(parallel.comm)
    requests = pool.gather(wanted)
    frames: dict[int, NDArray] = {}
    for first in range(0, max(map(len, requests)), _FRAMES_PER_EXCHANGE):
        batches = (request[first : first + _FRAMES_PER_EXCHANGE] for request in requests)
        parcels = [held(batch) for batch in batches]
        for parcel in pool.deal(parcels):
            frames |= parcel
    return frames


def _optics(experiment: Experiment) -> dict[str, Any]:
    side = len(experiment.mean_frame)
    energy = physics.photon_energy_ev(experiment.geometry.wavelength or NOMINAL_WAVELENGTH)
    # By Ptypy's own constants, so that its object pixel is ours to the last digits.
    wavelength = Geo(energy=energy / 1e3, shape=2).lam
    window = side * experiment.pixel_size
    # Ptypy curves the exit wave by pi r^2 / (wavelength distance), which a real camera length
    # would turn into a defocus. From this far away the wave is flat.
    distance = math.pi * window**2 / (2 * wavelength * _LARGEST_CURVATURE)
    psize = distance * wavelength / window
    if experiment.near_field:
        psize = experiment.pixel_size
        distance = experiment.near_field.distance_px2 * psize**2 / wavelength
    return {"shape": side, "distance": distance, "psize": psize, "energy": energy / 1e3}


def _read(file: str | None, settings: Any, of_a_saved_run: bool) -> Experiment:
    keywords = dict(settings or {})
    without = "Ptycho.load_run(result, load_data=False) opens a result without them."
    if file is None:
        raise InputError(
            f"LoRePIELoader has no frames. Set its 'file', or use electron_scan. {without}"
        )
    if of_a_saved_run:
        try:
            return _prepare(file, keywords)
        except InputError as error:
            error.args = (f"The run's frames cannot be read again. {error} {without}",)
            raise
    for name in ("probe", "object", "focus_distance", *_OF_THE_PROBE):
        if name in keywords:
            raise InputError(f"A loader gives only frames. For '{name}', use electron_scan.")
    return _prepare(file, keywords)


def _prepare(data: Any, keywords: dict[str, Any]) -> Experiment:
    pool = ptypys_pool()
    # Not Ptypy's logger, which would hide what was measured at its default level.
    progress = Progress(True, pool.rank == 0)
    with speaking_to(OUR_LOADER), failing_together(pool.comm):
        settings = Settings.from_user(**keywords)
        for name in keywords:
            if OPTIONS[name].group not in ("data", "geometry") and name not in _OF_THE_PROBE:
                mend = _ON_THE_ENGINE.get(name, "Set it on the engine")
                raise InputError(f"'{name}' does not describe the scan. {mend}.")
        try:
            experiment = prepare(data, settings, pool)
        except Exception as error:
            warn(*carried(error))
            raise
    progress.say(*experiment.notes, *experiment.lines())
    warn(*experiment.findings)
    if experiment.descan is not None:
        warn(say.descan_needs_our_engines())
    return experiment


def _absolute(value: Any) -> Any:
    """A path that `load_run` will find from any folder."""
    is_path = isinstance(value, str | os.PathLike)
    return str(user_path(value).absolute()) if is_path else value


def electron_scan(
    data: Any,
    *,
    energy: str | None = None,
    semiangle: str | None = None,
    step: str | None = None,
    defocus: str | None = None,
    rotation: str | None = None,
    model: str = "BlockGradFull",
    **settings: Any,
) -> u.Param:
    """A Ptypy scan, for `p.scans.<label>`, with its frames, start probe and start object.

    `data` is a 4D-STEM file or an array. Quantities carry their unit, like "300keV"; those left
    out come from the file or are measured. `settings` are the other data and geometry keywords of
    `reconstruct` (`transpose`, `every`, `bin`, `mask`, `probe`, `object`...), `probe_modes`,
    `source_size` and `refine_aberrations`.

    The default `model` saves memory by keeping only one exit wave. DM and RAAR need
    "BlockFull". Under MPI every rank calls this, and reads only its share of the frames.
    """
    if model not in MODELS:
        raise InputError(f"model '{model}' cannot take a start probe. Use {', '.join(MODELS)}.")
    optics = {"energy": energy, "semiangle": semiangle, "step": step, "defocus": defocus}
    keywords = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in (optics | {"rotation": rotation} | settings).items()
        if value is not None
    }
    experiment = _prepare(data, keywords)
    keywords |= {name: _absolute(keywords[name]) for name in FILES if name in keywords}
    file = _absolute(data) if isinstance(data, str | os.PathLike) else None
    probe, obj = experiment.probe, experiment.start_object

    scan = u.Param(name=model, propagation="nearfield" if experiment.near_field else "farfield")
    scan.data = u.Param(name=LoRePIELoader.__name__, file=file, settings=u.Param(keywords))
    scan.data.prepared = PreparedScan(experiment, file, keywords)
    corners = np.array([experiment.positions.min(axis=0), experiment.positions.max(axis=0)])
    scan.data.outline = {"optics": _optics(experiment), "corners": corners}
    scan.coherence = u.Param(num_probe_modes=len(probe))
    scan.illumination = u.Param(model=probe, aperture=u.Param(form=None))
    scan.illumination.photons = len(probe) * float(np.linalg.norm(probe.astype(complex)) ** 2)
    if len(probe) > 1:
        # Ptypy insists on dividing the power among the modes, which the photons make up for.
        scan.illumination.diversity = u.Param(noise=(0.0, 1.0), power=1.0)
    scan.sample = u.Param(model=None if obj is None else obj[None], fill=1.0, process=None)
    return scan
