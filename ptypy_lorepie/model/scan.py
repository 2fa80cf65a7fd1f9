"""What a host hands to the solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .instrument import Instrument
from .packed import PackedFrames, Stack

Transform = Callable[[NDArray], NDArray]
Tilt = tuple[float, float]
UPRIGHT = (0.0, 0.0)


@dataclass(frozen=True)
class Propagator:
    """A way to the detector and back. `downsample` bins an intensity to detector pixels."""

    forward: Transform
    backward: Transform
    downsample: Transform
    upsample: Transform

    def batched(self) -> "Propagator":
        """For stacks of images. A host's own transforms take one image at a time."""
        steps = self.forward, self.backward, self.downsample, self.upsample
        return Propagator(*(np.vectorize(step, signature="(a,b)->(c,d)") for step in steps))


@dataclass(frozen=True)
class FarField:
    """The unitary FFT of the exit wave times `outer(rows, columns)`, a factor of modulus 1."""

    rows: NDArray[np.complex64]
    columns: NDArray[np.complex64]

    @classmethod
    def centred(cls, shape: tuple[int, ...]) -> "FarField":
        """For frames with zero frequency at `shape // 2`."""
        ramps = (np.exp(2j * np.pi * np.arange(n) * (n // 2) / n) for n in shape[-2:])
        return cls(*(ramp.astype(np.complex64) for ramp in ramps))

    def propagator(self) -> Propagator:
        carrier = np.outer(self.rows, self.columns)
        conjugate = carrier.conj()
        return Propagator(
            forward=lambda wave: fft.fft2(wave * carrier, norm="ortho"),
            backward=lambda wave: fft.ifft2(wave, norm="ortho") * conjugate,
            downsample=lambda intensity: intensity,
            upsample=lambda weight: weight,
        )


def fresnel_factors(side: int, distance_px2: float, tilt: float = 0.0) -> NDArray:
    """exp(-i pi distance (k^2 - 2 k tilt)) along one axis.

    The distance is wavelength * length / pixel^2, and the tilt a frequency, in cycles per pixel.
    """
    frequencies = fft.fftfreq(side)
    return np.exp(-1j * np.pi * distance_px2 * frequencies * (frequencies - 2 * tilt))


def fresnel(waves: NDArray, distance_px2: float, tilt: Tilt = UPRIGHT) -> NDArray:
    """`waves` so much further downstream, on axes that lean by `tilt`. The adjoint goes back."""
    if not distance_px2:
        return waves
    spectrum = fft.fft2(waves)
    spectrum *= _fresnel_kernel(waves.shape[-2:], distance_px2, tilt, spectrum.dtype)
    return fft.ifft2(spectrum, overwrite_x=True)


@lru_cache(8)
def _fresnel_kernel(shape: tuple[int, ...], distance: float, tilt: Tilt, kind: np.dtype) -> NDArray:
    factors = (fresnel_factors(side, distance, k) for side, k in zip(shape, tilt, strict=True))
    return np.outer(*factors).astype(kind)


@dataclass(frozen=True)
class Gap:
    """The way from one slice to the next. It follows the columns, so that the slices line up."""

    distance_px2: float = 0.0
    tilt: Tilt = UPRIGHT

    def crossed(self, waves: NDArray, times: float = 1) -> NDArray:
        return fresnel(waves, times * self.distance_px2, self.tilt)


@dataclass(frozen=True)
class NearField:
    """Fresnel's propagation, to a detector whose pixels are the object's."""

    distance_px2: float

    def propagator(self) -> Propagator:
        return Propagator(
            forward=lambda wave: fresnel(wave, self.distance_px2),
            backward=lambda wave: fresnel(wave, -self.distance_px2),
            downsample=lambda intensity: intensity,
            upsample=lambda weight: weight,
        )


Optics = FarField | NearField | Sequence[Propagator]


@dataclass(slots=True)
class Scan:
    """This rank's frames of one probe, object and geometry. Scans may share `probe` or `obj`.

    The solver updates `probe`, `obj`, `exits` and `instrument` in place.
    """

    frames: Stack | Sequence[NDArray]
    """Intensities, (frame, row, column), of any real type. A rank may have none."""
    centres_px: NDArray[np.float64]
    """The object pixel under the probe's pixel `shape // 2`, (frame, 2), with its fraction."""
    probe: NDArray[np.complexfloating]
    """(mode, row, column)."""
    obj: NDArray[np.complexfloating]
    """(mode or slice, row, column). The same on every rank, like the probe."""
    optics: Optics
    """Several propagators stand for several wavelengths, whose intensities add."""
    masks: NDArray[np.bool_] | Sequence[NDArray[np.bool_]] | None = None
    """True where a pixel counts: one 2-D array for all frames, or one for each."""
    exits: Sequence[Sequence[NDArray]] | None = None
    """For each frame, where to keep its exit waves, by (wavelength, probe mode, object mode)."""
    instrument: Instrument = field(default_factory=Instrument)
    origin: NDArray[np.float64] = field(default_factory=lambda: np.zeros(2))
    """The position of the object's pixel (0, 0), in the unit of the instrument's lengths."""
    pixel_size: float = 1.0
    nominal_px: NDArray[np.float64] | None = None
    """The centres as they were given, if they are being refined."""
    numbers: NDArray[np.intp] | None = None
    """The frames' places in the order of the whole scan. None stands for 0, 1, 2 and so on."""

    @property
    def slices(self) -> int:
        """If there are several, `obj` holds them, from the first that the beam hits."""
        return self.instrument.value("slices", 1)

    @property
    def px2_per_metre(self) -> float:
        """What turns a length along the beam into a distance as `fresnel` takes it."""
        return (self.instrument.geometry.wavelength or 1.0) / self.pixel_size**2

    @property
    def gap(self) -> Gap:
        if self.slices == 1:
            return Gap()
        distance = self.instrument.value("thickness") * self.px2_per_metre / self.slices
        y, x = np.divide(self.instrument.value("tilt", UPRIGHT), self.px2_per_metre)
        return Gap(distance, (y / self.pixel_size, x / self.pixel_size))

    @property
    def blur_px(self) -> float:
        """The deviation of the detector's Gaussian point spread."""
        return self.instrument.value("blur_px", 0.0)

    @property
    def has_descan(self) -> bool:
        return "descan" in self.instrument.terms

    def descan_px(self, corners: NDArray) -> NDArray[np.float64]:
        """How far the frames of these patches have moved on the detector, toward higher indices."""
        if not self.has_descan:
            return np.zeros(np.shape(corners))
        descan = self.instrument.value("descan")
        positions = self.origin + (corners + self._middle) * self.pixel_size
        return positions @ descan[:, :2].T + descan[:, 2]

    def corners(self, frames: NDArray | slice = slice(None)) -> NDArray[np.int64]:
        """The first object pixel of each frame's patch, rounded as Ptypy rounds."""
        whole = np.round(np.reshape(self.centres_px, (-1, 2))[frames] + 1e-5).astype(np.int64)
        return whole - self._middle

    def shifts_px(self) -> NDArray[np.float64]:
        """How far each frame's probe lies from the middle of its patch."""
        centres = np.reshape(self.centres_px, (-1, 2))
        if not isinstance(self.optics, FarField | NearField):
            # A host's own propagator may have to move the probe, or the object.
            return np.zeros(centres.shape)
        return centres - self.corners() - self._middle

    def shared_shift(self, shift_px: NDArray) -> tuple[NDArray, NDArray]:
        """How far to move the probe, and how far the object, for a row of `shifts_px`.

        The probe is the cheaper to move, but in the near field it would take the frame along.
        """
        still = np.zeros_like(shift_px)
        return (still, -shift_px) if isinstance(self.optics, NearField) else (shift_px, still)

    def subset(self, chosen: NDArray[np.bool_]) -> "Scan":
        """The `chosen` frames, none of them copied, with the same probe and object."""
        frames = np.flatnonzero(chosen)
        counts: Any = self.frames
        masks: Any = self.masks
        if isinstance(counts, np.ndarray | PackedFrames):
            counts = PackedFrames.of(counts).subset(frames)
        else:
            counts = [counts[frame] for frame in frames]
        if masks is not None and not (isinstance(masks, np.ndarray) and masks.ndim == 2):
            masks = [masks[frame] for frame in frames]
        return replace(
            self,
            frames=counts,
            centres_px=np.reshape(self.centres_px, (-1, 2))[frames],
            masks=masks,
            exits=None,
            nominal_px=None if self.nominal_px is None else self.nominal_px[frames],
            numbers=frames if self.numbers is None else self.numbers[frames],
        )

    def within_object(self, centres_px: NDArray) -> NDArray[np.float64]:
        """The nearest centres whose patches lie inside the object."""
        last = np.subtract(self.obj.shape[1:], self.probe.shape[1:]) + self._middle
        return np.clip(centres_px, self._middle, last)

    def at(self, corners: NDArray) -> "Scan":
        """With no frames, but with patches at `corners`, for which frames can be predicted."""
        centres = np.add(corners, self._middle, dtype=float)
        return replace(self, frames=[], centres_px=centres, masks=None, exits=None, nominal_px=None)

    def on_part(self, part: NDArray, corner: NDArray) -> "Scan":
        """With a `part` of the object, which begins at its pixel `corner`, in the whole's place."""
        return replace(
            self,
            obj=part,
            origin=self.origin + corner * self.pixel_size,
            centres_px=np.reshape(self.centres_px, (-1, 2)) - corner,
            nominal_px=None if self.nominal_px is None else self.nominal_px - corner,
        )

    def mask(self, frame: int) -> NDArray[np.bool_] | None:
        if self.masks is None or (isinstance(self.masks, np.ndarray) and self.masks.ndim == 2):
            return self.masks
        return self.masks[frame]

    @property
    def _middle(self) -> NDArray:
        return np.array(self.probe.shape[-2:]) // 2


def copies(scans: Sequence[Scan]) -> list[Scan]:
    """Scans that can be fitted on the side. They share with each other what the originals do."""
    waves = {id(wave): wave.copy() for scan in scans for wave in (scan.obj, scan.probe)}
    return [
        replace(
            scan,
            obj=waves[id(scan.obj)],
            probe=waves[id(scan.probe)],
            instrument=scan.instrument.copy(),
            exits=None,
        )
        for scan in scans
    ]


def sharing(scans: Sequence[Scan], name: str) -> list[list[int]]:
    """The numbers of the scans, grouped by their `obj` or their `probe`."""
    groups: dict[int, list[int]] = {}
    for number, scan in enumerate(scans):
        groups.setdefault(id(getattr(scan, name)), []).append(number)
    return list(groups.values())
