"""Oblong pixels, or a lens's distortion, undone by resampling that conserves the counts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..errors import InputError
from ..findings import flag
from ..model.disc import Disc
from .corrections import Corrections

_SAME_RATIO, _SAME_ANGLE = 0.015, math.radians(0.5)
_LARGEST_RATIO = 4


@dataclass(frozen=True, eq=False)
class Stretch:
    ratio: float
    angle: float
    """The direction of the long axis, from the detector's x axis toward its y axis."""
    zoom: float
    """New pixels to one of the detector's along the short axis. sqrt(ratio) keeps their area."""
    frame_shape: tuple[int, ...]
    in_corner: bool

    @cached_property
    def matrix(self) -> NDArray[np.float64]:
        """Takes a (y, x) step on the detector to the new pixels. Symmetric, so it turns nothing."""
        long = np.array([math.sin(self.angle), math.cos(self.angle)]).round(12)
        return self.zoom * (np.eye(2) - (1 - 1 / self.ratio) * np.outer(long, long))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(math.ceil(side - 1e-6) for side in np.abs(self.matrix) @ self.frame_shape)

    def apply(self, frames: NDArray) -> NDArray[np.float32]:
        """Frames as the file has them, with zero frequency moved out of the corner."""
        if self.in_corner:
            frames = np.fft.fftshift(frames, (-2, -1))
        flat = frames.reshape(-1, math.prod(self.frame_shape)).astype(np.float32, copy=False)
        return (self._shares @ flat.T).T.reshape(*frames.shape[:-2], *self.shape)

    def point(self, pixel: tuple[float, float]) -> tuple[float, float]:
        old, new = ((np.array(shape) - 1) / 2 for shape in (self.frame_shape, self.shape))
        y, x = self.matrix @ (pixel - old) + new
        return float(y), float(x)

    def disc(self, disc: Disc) -> Disc:
        long = np.array([math.sin(disc.long_axis_angle), math.cos(disc.long_axis_angle)])
        axes = np.c_[long, (long[1], -long[0])] * disc.semi_axes_px
        directions, lengths, _ = np.linalg.svd(self.matrix @ axes)
        radius = float(lengths.mean())
        angle = math.remainder(math.atan2(*directions[:, 0]), math.pi)
        return Disc(self.point(disc.centre_px), radius, float(np.ptp(lengths)) / radius, angle)

    @cached_property
    def _shares(self) -> sparse.csr_array:
        """Each pixel is shared out by area: along the rows, and then along the columns."""
        (_, skew), (_, across) = self.matrix
        down = np.linalg.det(self.matrix) / across
        (rows, columns), (new_rows, new_columns) = self.frame_shape, self.shape

        def grid(*shape: int) -> tuple[NDArray, NDArray]:
            indices = np.indices(shape).reshape(2, -1)
            return indices, indices - (np.array(shape)[:, None] - 1) / 2

        (row, _), (y, x) = grid(rows, columns)
        first = _spread(skew * y + across * x, across, new_columns, row * new_columns, 1, rows)
        (_, column), (y, x) = grid(rows, new_columns)
        second = _spread(
            down * y + skew / across * x, down, new_rows, column, new_columns, new_columns
        )
        return (second @ first).astype(np.float32)


def _spread(
    middles: NDArray, width: float, size: int, starts: NDArray, stride: int, lines: int
) -> sparse.csr_array:
    """The share of each interval in each of the `size` pixels of its line, whose middle is 0."""
    low = (middles + (size - width) / 2).round(9)
    pixels = np.floor(low) + np.arange(math.ceil(width) + 1)[:, None]
    shares = (np.minimum(pixels + 1, low + width) - np.maximum(pixels, low)) / width
    kept = (shares > 1e-6) & (pixels >= 0) & (pixels < size)
    targets = (starts + stride * pixels.astype(int))[kept]
    return sparse.csr_array(
        (shares[kept], (targets, np.nonzero(kept)[1])), shape=(lines * size, len(middles))
    )


def choose_stretch(
    disc: Disc | None,
    least_oval: float,
    given: Corrections,
    frame_shape: tuple[int, ...],
    in_corner: bool,
) -> Stretch | None:
    """What is not given is taken from `disc`, if its ellipticity is above `least_oval`."""
    ratio, angle = given.stretch, given.stretch_angle
    is_oval = disc is not None and disc.ellipticity > (
        0.02 if ratio or angle is not None else least_oval
    )
    if given.stated.xray and ratio is angle is None:
        return None  # Slits and mirrors make ovals, and X-ray detectors have square pixels.
    if ratio == 1 or (ratio is None and not is_oval):
        return None
    if ratio is not None and ratio > _LARGEST_RATIO:
        stated = flag("detector_stretch", f"{ratio:g}")
        raise InputError(f"{stated} is too large: {_LARGEST_RATIO} at most.")
    if angle is None:
        if disc is None or not is_oval:
            raise InputError(
                "The frames show no oval disc to tell the direction of "
                f"{flag('detector_stretch')}. Give {flag('detector_stretch_angle')}."
            )
        angle = _snapped(
            disc.long_axis_angle, math.pi / 2, _SAME_ANGLE / min(1, 3 * disc.ellipticity)
        )
    if ratio is None:
        assert disc is not None
        long, short = disc.semi_axes_px
        ratio = _snapped(long / short, 1, _SAME_RATIO * long / short)
    stretch = Stretch(ratio, angle % math.pi, math.sqrt(ratio), frame_shape, in_corner)
    semiangle, pixel = given.stated.semiangle, given.stated.detector_pixel
    if disc and semiangle and pixel:
        # The stated pixel may also be the long or the short side of the detector's.
        wanted = stretch.zoom * semiangle / pixel / stretch.disc(disc).radius_px
        zoom = min((stretch.zoom, 1.0, ratio), key=lambda zoom: abs(math.log(zoom / wanted)))
        return replace(stretch, zoom=zoom)
    return stretch


def _snapped(value: float, step: float, within: float) -> float:
    """A detector that is binned along one axis has a whole ratio, and no slant."""
    nearest = round(value / step) * step
    return nearest if abs(value - nearest) < within else value
