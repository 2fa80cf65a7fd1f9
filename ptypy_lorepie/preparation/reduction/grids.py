"""From an experiment to its reduced form, and from that one's waves back to the full grids.

Binning the frames narrows the probe's window. Cropping them widens the object's pixel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...findings.run import frames_reduced
from ...model.forward import power
from ...model.instrument import Instrument
from ...parallel.pool import WorkerPool
from ...solver.terms import rebinned
from ..experiment import Experiment
from ..probe import far_field, from_far_field
from .frames import binned, binned_frames


@dataclass(frozen=True)
class Reduction:
    """Frames of `full_side` are cropped about their middle, and binned to `side`."""

    full_side: int
    side: int
    binning: int

    @property
    def kept(self) -> int:
        """The side of the crop."""
        return self.side * self.binning

    @property
    def scale(self) -> float:
        """The reduced object's pixel over the full one's."""
        return self.full_side / self.kept

    @property
    def crop(self) -> slice:
        return slice(self._first, self._first + self.kept)

    def cropped(self, images: NDArray) -> NDArray:
        return images[..., self.crop, self.crop]

    def mask(self, mask: NDArray | None) -> NDArray[np.bool_] | None:
        """A sum counts only if all of its pixels do."""
        if mask is None:
            return None
        whole = binned(self.cropped(mask), self.binning) == self.binning**2
        return None if whole.all() else whole

    def reduced(self, full: Experiment, pool: WorkerPool) -> Experiment:
        """The same scan, at the same positions, on the reduced grids."""
        mask, disc, start = self.mask(full.mask), full.disc, full.start_object
        if disc is not None:
            y, x = (np.array(disc.centre_px) - self._first + 0.5) / self.binning - 0.5
            disc = replace(disc, centre_px=(y, x), radius_px=disc.radius_px / self.binning)
        # The farthest that a probe may lie, from the outer corner of the reduced object.
        last = np.subtract(full.object_shape, self.full_side - self.full_side // 2 - 1)
        rows, columns = np.ceil((last - self._corner) / self.scale) + (self.side - 1) // 2
        shape = (int(rows), int(columns))
        if start is not None:
            covered = tuple(math.ceil(size * self.scale) for size in shape)
            start = _resampled(_part(start, self._corner, covered), self.kept, self.full_side)
            start = _part(start, 0, shape)
        cropped_to = self.kept if self.kept < self.full_side else None
        return replace(
            full,
            frames=binned_frames(full.frames, self.binning, mask, pool, self.crop),
            mask=mask,
            mean_frame=binned(self.cropped(full.mean_frame), self.binning),
            instrument=replace(rebinned(full.instrument, self.binning), disc=disc),
            pixel_size=full.pixel_size * self.scale,
            origin=full.origin + (self._corner + (self.scale - 1) / 2) * full.pixel_size,
            object_shape=shape,
            start_object=start,
            findings=(*full.findings, frames_reduced(self.side, cropped_to, self.binning)),
            probe=self.reduced_probe(full.probe),
        )

    def reduced_probe(self, probe: NDArray) -> NDArray[np.complex64]:
        """Its far field has the phase of `probe`'s, and that one's intensity, binned."""
        field = far_field(probe.astype(complex))
        narrow = _centred(from_far_field(_centred(field, self.kept)), self.side)
        sampled = far_field(narrow * self._tilt.conj())
        wanted = binned(self.cropped(power(field).sum(axis=0)), self.binning)
        gain = wanted / (power(sampled).sum(axis=0) + 1e-12 * wanted.max())
        return from_far_field(sampled * np.sqrt(gain)).astype(np.complex64)

    def full_grid(self, moved: Experiment, full: Experiment) -> Experiment:
        """`full`, with the positions and the geometry of a reduced experiment that has `moved`."""
        pixel_size = moved.pixel_size / self.scale
        origin = moved.origin - (self._corner + (self.scale - 1) / 2) * pixel_size
        last = (
            np.ceil((moved.positions.max(axis=0) - origin) / pixel_size) + (self.full_side + 1) // 2
        )
        return replace(
            full,
            positions=moved.positions,
            pixel_size=pixel_size,
            origin=origin,
            object_shape=(int(last[0]), int(last[1])),
            instrument=replace(full.instrument, geometry=moved.geometry),
        )

    def full_probe(self, probe: NDArray) -> NDArray[np.complex64]:
        field = far_field(_centred(probe * self._tilt, self.kept))
        return from_far_field(_centred(field, self.full_side)).astype(np.complex64)

    def full_object(self, obj: NDArray, shape: tuple[int, int]) -> NDArray:
        """Beyond the reduced window no probe has shone, and the edge is continued."""
        return _part(_resampled(obj, self.full_side, self.kept), -self._corner, shape)

    def full_instrument(self, fitted: Instrument, full: Experiment) -> Instrument:
        return replace(rebinned(fitted, 1 / self.binning), disc=full.disc)

    def full_report(self, report: dict[str, float], full: Instrument) -> dict[str, float]:
        """A method's report, with its lengths in the pixels of the `full` grids."""
        factors = {"jitter_px": self.binning, "position_change_px": self.scale}
        scaled = {name: value * factors.get(name, 1) for name, value in report.items()}
        return scaled | {"blur_px": full.value("blur_px", 0.0)}

    @property
    def _first(self) -> int:
        """The crop's first row and column."""
        centred = self.full_side // 2 - self.side // 2 * self.binning - (self.binning - 1) // 2
        return max(centred, 0)

    @property
    def _corner(self) -> int:
        """The pixel of the full object whose outer corner is also the reduced object's."""
        return math.floor(self.full_side // 2 - self.side // 2 * self.scale)

    @property
    def _tilt(self) -> NDArray:
        """The middle of the sum that stands for zero frequency may lie beside it."""
        middle = self._first + self.side // 2 * self.binning + (self.binning - 1) / 2
        places = (np.arange(self.side) - self.side // 2) / self.kept
        ramp = np.exp(2j * np.pi * (middle - self.full_side // 2) * places)
        return np.outer(ramp, ramp)


def _centred(images: NDArray, side: int) -> NDArray:
    """Cropped, or padded with zeros, about the pixel `shape // 2`."""
    return _part(images, images.shape[-1] // 2 - side // 2, (side, side), zeros=True)


def _part(images: NDArray, first: int, shape: tuple[int, ...], zeros: bool = False) -> NDArray:
    """From row and column `first` on. What lies outside continues the edge, or is zero."""
    before, start = max(-first, 0), max(first, 0)
    part = images[..., start : first + shape[0], start : first + shape[1]]
    sizes = zip(shape, part.shape[-2:], strict=True)
    widths = [(0, 0)] * (part.ndim - 2) + [(before, want - before - has) for want, has in sizes]
    return np.pad(part, widths, "constant" if zeros else "edge")


def _resampled(wave: NDArray, new: int, old: int) -> NDArray:
    """With `new` pixels for every `old`, from the same outer corner.

    The model multiplies band-limited waves, so it is the wave that is interpolated, and no phase
    needs unwrapping. A cosine series has no jump at the edges, and so does not ring there.
    """
    if new == old:
        return wave
    common = math.gcd(new, old)
    blocks = [fft.next_fast_len(-(-size * common // old), real=True) for size in wave.shape[-2:]]
    whole = _part(wave, 0, tuple(count * old // common for count in blocks))
    terms = fft.dctn(whole, axes=(-2, -1), norm="forward", overwrite_x=True)
    shape = [count * new // common for count in blocks]
    return fft.idctn(terms, s=shape, axes=(-2, -1), norm="forward", overwrite_x=True)
