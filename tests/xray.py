"""A small X-ray experiment inside real Ptypy, which owes nothing to the package's own loader."""

import numpy as np
import ptypy
from ptypy import utils as u
from ptypy.core.data import PtyScan
from ptypy.core.geometry import Geo
from ptypy.experiment import register
from scipy import ndimage

import ptypy_lorepie  # noqa: F401

SIDE, STEP_PX, MARGIN_PX = 32, 5, 4
OPTICS = {"shape": SIDE, "energy": 7.2, "distance": 1.0, "psize": 3e-4}
NEAR_OPTICS = OPTICS | {"distance": 2e-3, "psize": 1e-7}
PIXEL = Geo(**OPTICS).resolution[0]


def true_probe():
    rng, radius = np.random.default_rng(1), np.hypot(*(np.indices((SIDE, SIDE)) - SIDE // 2))
    return 40 * np.exp(-((radius / 9) ** 2) + 2j * np.pi * rng.random((SIDE, SIDE)))


def true_object():
    return np.exp(4j * ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(90, 90)), 3))


@register()
class ToyScan(PtyScan):
    """
    Defaults:

    [name]
    default = ToyScan
    type = str
    help =

    [side]
    default = 4
    type = int
    help = Positions along each side

    [near]
    default = False
    type = bool
    help = Near field

    [masked]
    default = False
    type = bool
    help = Spoil and mask other pixels in each frame

    [trickle]
    default = 0
    type = int
    help = If not 0, this many frames arrive for each iteration

    [order]
    default = C
    type = str
    help = Memory order of the positions

    [misplaced]
    default = False
    type = bool
    help = Report the sixth position two pixels off
    """

    def __init__(self, pars=None, **kwargs):
        super().__init__(pars, **kwargs)
        optics = NEAR_OPTICS if self.info.near else OPTICS
        self.geometry = Geo(**optics, propagation="nearfield" if self.info.near else "farfield")
        self.corners = STEP_PX * np.indices((self.info.side,) * 2).reshape(2, -1).T + MARGIN_PX
        self.waiting = True

    def load_positions(self):
        reported = self.corners.astype(float, order=self.info.order)
        if self.info.misplaced:
            reported[5] += 2
        return reported * self.geometry.resolution

    def check(self, frames=None, start=None):
        self.waiting = not self.waiting
        if not self.info.trickle:
            return super().check(frames, start)
        return (0, False) if self.waiting else super().check(self.info.trickle, start)

    def load(self, indices):
        frames, masks = {}, {}
        for index in indices:
            rng, (y, x) = np.random.default_rng(index), self.corners[index]
            wave = true_probe() * true_object()[y : y + SIDE, x : x + SIDE]
            counts = rng.poisson(np.abs(self.geometry.propagator.fw(wave)) ** 2)
            masks[index] = rng.random(counts.shape) >= 0.1 * self.info.masked
            frames[index] = np.where(masks[index], counts, 5000).astype(np.float32)
        return frames, {}, masks


def scan(model="BlockFull", probe_modes=1, object_modes=1, resample=1, **data):
    optics = NEAR_OPTICS if data.get("near") else OPTICS
    p = u.Param(name=model, resample=resample)
    p.data = u.Param(name="ToyScan", auto_center=False, **optics, **data)
    p.propagation = "nearfield" if data.get("near") else "farfield"
    if "Vanilla" in model:
        return p
    rng, side = np.random.default_rng(3), SIDE * resample
    probes = np.pad(true_probe(), (side - SIDE) // 2) * rng.normal(
        1, 0.1, (probe_modes, side, side)
    )
    probes[1:] *= 0.3 * np.exp(6j * rng.random((side, side)))
    p.illumination = u.Param(model=probes, aperture=u.Param(form=None), diversity=None)
    starts = 1 + 0.02 * rng.normal(size=(object_modes, 150, 150)) + 0j
    p.sample = u.Param(model=starts / object_modes**0.5, process=None, diversity=None)
    p.coherence = u.Param(num_probe_modes=probe_modes, num_object_modes=object_modes)
    return p


def build(*engines, scans=None, io=(), **top):
    """A `Ptycho` with its first data loaded, ready for `run()`."""
    p = u.Param(verbose_level="error", **top)
    off = {name: u.Param(active=False) for name in ("interaction", "autoplot", "autosave")}
    p.io = u.Param({"rfile": None, **off, **dict(io)})
    p.scans = u.Param({f"s{n}": each.copy(99) for n, each in enumerate(scans or [scan()])})
    p.engines = u.Param({f"e{n}": u.Param(engine) for n, engine in enumerate(engines)})
    return ptypy.core.Ptycho(p, level=4)


def run(*engines, **options):
    ptycho = build(*engines, **options)
    ptycho.run()
    return ptycho


def share(ptycho, container):
    """Point every view of `container` at its first storage, as Ptypy's users do."""
    first, *others = container.storages.values()
    for view in container.views.values():
        view.storage, view.storageID = first, first.ID
    for storage in others:
        del container.storages[storage.ID]
    first.reformat()
    return ptycho


def values(container):
    return np.concatenate([storage.data.ravel() for storage in container.storages.values()])


def errors(ptycho):
    return np.array([info["error"] for info in ptycho.runtime.iter_info])


def positions_px(ptycho):
    return np.array([view.coord / view.psize for view in ptycho.obj.views.values()])
