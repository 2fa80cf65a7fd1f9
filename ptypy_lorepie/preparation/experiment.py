"""A scan that is ready for the solver."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import physics, units
from ..cleaning.layout import nearest_neighbours
from ..findings import Finding
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..model.instrument import Instrument
from ..model.packed import PackedFrames, Stack
from ..model.scan import FarField, NearField, Scan
from ..solver.slices import shared_among

_SPACING_SAMPLES = 2000


@dataclass(frozen=True)
class Summary:
    """How well the used frames sample the specimen. Lengths are in metres unless `in_pixels`."""

    step: float
    """Between the used positions: their typical distance, where they form no full raster."""
    probe_diameter: float
    overlap: float
    """By area, as a fraction. Where the two axes differ, the lesser."""
    fluence: float
    """Counts, which need not be electrons, per square metre."""
    oversampling: float
    """For the detector's own pixels, before binning."""
    in_pixels: bool
    steps: tuple[float, float] | None = None
    """Along the slow and the fast axis, if they differ. `step` is then their geometric mean."""

    @property
    def widest_step(self) -> float:
        return max(self.steps or [self.step])

    def __str__(self) -> str:
        per_area = (
            f"{self.fluence:.4g} counts per object pixel"
            if self.in_pixels
            else f"{self.fluence * 1e-20:.4g} counts/A2"
        )
        overlap = f"{self.overlap:.0%}"
        if self.steps:
            slow, fast = (physics.overlap(self.probe_diameter, step) for step in self.steps)
            overlap = f"{slow:.0%} between rows and {fast:.0%} along them"
        return f"Overlap {overlap}, fluence {per_area}, oversampling {self.oversampling:.3g}."


@dataclass(frozen=True, eq=False)
class Experiment:
    """All but `frames` and `own` is the same on every rank.

    Lengths are in metres, or in object pixels if `geometry.in_pixels`.
    """

    frames: Stack
    """This rank's, (frame, side, side), with any zero frequency at `side // 2`."""
    own: NDArray[np.intp]
    """Their rows in `positions`, ascending."""
    positions: NDArray[np.float64]
    """The probe centre of every used frame, in scan order."""
    left_out: NDArray[np.intp]
    """The rows of `positions` that no rank owns, because their frames were empty or flashed."""
    raster_indices: NDArray[np.intp] | None
    """The (slow, fast) indices of each position in the file's raster."""
    mask: NDArray[np.bool_] | None
    """True where a pixel counts. The frames are zero elsewhere."""
    mean_frame: NDArray[np.float64]
    """Over all ranks, with the masked pixels filled in."""
    pixel_size: float
    origin: NDArray[np.float64]
    """The position of the object's pixel (0, 0)."""
    object_shape: tuple[int, int]
    start_object: NDArray[np.complex64] | None
    """(row, column), or None for a flat start."""
    probe: NDArray[np.complex64]
    """(mode, side, side), scaled to the counts."""
    probe_diameter: float
    instrument: Instrument
    findings: tuple[Finding, ...]
    near_field: NearField | None = None
    """The way to the detector, unless that is in the far field."""

    @property
    def geometry(self) -> Geometry:
        return self.instrument.geometry

    @property
    def disc(self) -> Disc | None:
        """In the pixels of `frames`."""
        return self.instrument.disc

    @property
    def binning(self) -> int:
        return self.instrument.binning

    @property
    def detector(self) -> dict[str, float]:
        """What cleaning measured or was given."""
        return {name: each.value for name, each in self.instrument.corrections.items()}

    @property
    def descan(self) -> NDArray | None:
        return self.instrument.value("descan")

    @property
    def notes(self) -> tuple[str, ...]:
        """The words of what was done to the data, or assumed."""
        return tuple(each.message for each in self.findings if each.level == "note")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The words of what may spoil the image."""
        return tuple(each.message for each in self.findings if each.level != "note")

    @property
    def centres_px(self) -> NDArray[np.float64]:
        """`positions` in object pixels."""
        return (self.positions - self.origin) / self.pixel_size

    def start(self) -> Scan:
        """A new probe, object and instrument for this rank's frames."""
        obj = np.ones((1, *self.object_shape), np.complex64)
        if self.start_object is not None:
            obj[0] = self.start_object
        optics = self.near_field or FarField.centred(self.probe.shape)
        centres = self.centres_px[self.own]
        scan = Scan(self.frames, centres, self.probe.copy(), obj, optics, self.mask)
        scan.instrument, scan.origin = self.instrument.copy(), self.origin
        scan.pixel_size, scan.numbers = self.pixel_size, self.own
        scan.obj = shared_among(obj, scan.slices)
        return scan

    def subset(self, indices: ArrayLike) -> "Experiment":
        """Only these rows of `positions`, in scan order, on the same object grid."""
        rows = np.unique(np.arange(len(self.positions))[np.asarray(indices)])
        kept, frames = np.isin(self.own, rows), self.frames
        if not kept.all():
            frames = frames.subset(kept) if isinstance(frames, PackedFrames) else frames[kept]
        return replace(
            self,
            frames=frames,
            own=np.searchsorted(rows, self.own[kept]),
            positions=self.positions[rows],
            left_out=np.flatnonzero(np.isin(rows, self.left_out)),
            raster_indices=None if self.raster_indices is None else self.raster_indices[rows],
        )

    def with_margin(self, pixels: int) -> "Experiment":
        """On an object that is `pixels` wider on each side, for positions that may move."""
        rows, columns = self.object_shape
        start = self.start_object
        return replace(
            self,
            origin=self.origin - pixels * self.pixel_size,
            object_shape=(rows + 2 * pixels, columns + 2 * pixels),
            start_object=None if start is None else np.pad(start, pixels, mode="edge"),
        )

    def summary(self) -> Summary:
        step = self._spacing()
        counts = float(self.mean_frame.sum(where=True if self.mask is None else self.mask))
        window = self.pixel_size * len(self.mean_frame) * self.binning
        steps = None
        if self.geometry.slow_step and self.geometry.step:
            root = math.sqrt(self.geometry.slow_step / self.geometry.step)
            steps = step * root, step / root
        return Summary(
            step,
            self.probe_diameter,
            physics.overlap(self.probe_diameter, max(steps or [step])),
            physics.fluence(counts, step),
            # The window is the wavelength over the detector pixel, also where neither is known.
            physics.oversampling(window, 1.0, step),
            self.geometry.in_pixels,
            steps,
        )

    def lines(self) -> list[str]:
        """The frames, the geometry and the sampling, for the user."""
        side = len(self.mean_frame)
        count = len(self.positions) - len(self.left_out)
        scale = (
            "lengths in object pixels"
            if self.geometry.in_pixels
            else f"object pixel {units.show(self.pixel_size, 'nm')}"
        )
        frames = f"{count:,} frames of {side} x {side} pixels, {scale}."
        return [frames, *self.geometry.lines(), str(self.summary())]

    def _spacing(self) -> float:
        if self.raster_indices is not None and self.geometry.steps:
            offsets = self.raster_indices - self.raster_indices.min(axis=0)
            stride = int(np.gcd.reduce(offsets, axis=None)) or 1
            sites = np.prod(offsets.max(axis=0) // stride + 1)
            slow, fast = self.geometry.steps
            return fast * math.sqrt(slow / fast) * stride * math.sqrt(sites / len(offsets))
        distinct = np.unique(self.positions, axis=0)
        if len(distinct) < 2:
            return math.inf
        some = np.arange(0, len(distinct), max(1, len(distinct) // _SPACING_SAMPLES))
        return float(np.median(nearest_neighbours(distinct, some, 4)[0].mean(axis=1)))


def object_grid(
    positions: NDArray, pixel_size: float, side: int
) -> tuple[NDArray[np.float64], tuple[int, int]]:
    """The origin and shape that Ptypy gives: the first probe on a pixel, and no pixel to spare."""
    whole = np.round((positions - positions[0]) / pixel_size + 1e-5)
    first = whole.min(axis=0) - side // 2
    rows, columns = np.ptp(whole, axis=0) + side
    return positions[0] + first * pixel_size, (int(rows), int(columns))
