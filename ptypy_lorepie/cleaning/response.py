"""The detector's response: counts = (reading - dark - offset) / gain."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import cleaning as say
from ..readers.limits import show_shape
from ..readers.reference_frames import read_reference
from .repair import as_counts
from .wrapping import Wrapping

_USABLE_GAINS = (0.1, 10.0)
_NORMALISED_BELOW = 2.0


@dataclass(frozen=True, eq=False)
class Response:
    dark: NDArray[np.float32] | None = None
    gain: NDArray[np.float32] | None = None
    """Its median is 1."""
    unusable: NDArray[np.bool_] | None = None
    """The pixels for which these two have no sound value."""
    offset: float = 0.0
    wrapping: Wrapping | None = None

    @property
    def is_ideal(self) -> bool:
        return self.dark is None and self.gain is None and not self.offset

    @property
    def keeps_whole_counts(self) -> bool:
        whole_dark = self.dark is None or not (self.dark % 1).any()
        return whole_dark and self.gain is None and not self.offset % 1

    def apply(self, raw: NDArray) -> NDArray:
        """Counts, which noise may leave negative."""
        if self.wrapping:
            raw = self.wrapping.undone(raw)
        if self.is_ideal:
            return as_counts(raw)
        level = self.offset if self.dark is None else self.dark + np.float32(self.offset)
        counts = np.subtract(as_counts(raw), level, dtype=np.float32)
        if self.gain is not None:
            counts /= self.gain
        return counts


def read_response(
    dark: Any, gain: Any, offset: float | None, shape: tuple[int, int], findings: list[Finding]
) -> Response:
    """`dark` and `gain` are paths, arrays or None."""
    unusable = np.zeros(shape, bool)
    if dark is not None:
        dark = _reference(dark, "dark", shape)
        unusable |= ~np.isfinite(dark)
        dark[unusable] = 0
        findings.append(say.dark_subtracted(np.median(dark)))
    if gain is not None:
        flat = np.nan_to_num(_reference(gain, "gain", shape), posinf=0, neginf=0)
        level = _lit_level(flat)
        is_raw = dark is not None and level > max(_NORMALISED_BELOW, np.median(dark))
        if is_raw:
            flat -= dark
            level = _lit_level(flat)
        gain = flat / level
        unusable |= (gain < _USABLE_GAINS[0]) | (gain > _USABLE_GAINS[1])
        if unusable.mean() > 0.5:
            raise InputError(
                f"The gain frame is empty or wild in {unusable.mean():.0%} of its pixels. "
                f"{flag('gain')} takes frames of even light over the whole detector."
            )
        gain[unusable] = 1
        findings.append(say.gain_divided(gain[~unusable].std(), less_dark=is_raw))
    if offset:
        findings.append(say.offset_subtracted(offset, is_given=True))
    return Response(dark, gain, unusable, offset or 0.0)


def _reference(
    given: Any, role: Literal["dark", "gain"], shape: tuple[int, int]
) -> NDArray[np.float32]:
    image = read_reference(given, role)
    if image.shape != shape:
        raise InputError(
            f"The {role} frame has {show_shape(image.shape)} pixels, but the scan's frames have "
            f"{show_shape(shape)}. Give {flag(role)} frames of the same detector, before "
            f"{flag('bin')}."
        )
    return as_counts(image)


def _lit_level(flat: NDArray) -> np.float32:
    return np.median(flat[flat > 0]) if (flat > 0).any() else np.float32(1)


def gain_warnings(response: Response, mean: NDArray, good: NDArray[np.bool_]) -> list[Finding]:
    """A gain that was meant as a factor doubles the fixed pattern of the corrected `mean`."""
    if response.gain is None:
        return []
    bright = ndimage.binary_erosion(good & (mean > np.quantile(mean[good], 0.99) / 4), iterations=2)
    left, put = (
        ndimage.laplace(np.log(image.clip(1e-30)))[bright] for image in (mean, response.gain)
    )
    if bright.sum() < 20 or not put.any():
        return []
    slope = left @ put / (put @ put)
    error = 2 * np.std(left - slope * put) / np.linalg.norm(put)
    if slope + 3 * error > -0.7:
        return []
    return [say.gain_uneven(is_reciprocal=slope < -1.5)]
