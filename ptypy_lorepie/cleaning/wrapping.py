"""Negative readings that a subtraction in an unsigned type has wrapped round to the top."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .repair import rough_quantile

_SPANS = (2**16, 2**32)
"""The ranges of the types that such frames may have had before they were saved in a wider one."""
_REACH = 12
"""In medians of the negative readings. For normal noise that is 8 deviations."""
_FEWEST_PIXELS = 10
_STANDARD_ERRORS = 5
_MOST_STRAY_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Wrapping:
    span: int
    least: int
    """Readings from this one up stand for themselves less `span`."""
    dim: NDArray[np.bool_]
    """The pixels for which that holds. In 8 bits, a bright one may truly read as much."""

    def undone(self, raw: NDArray) -> NDArray:
        """A copy in a signed type."""
        signed = raw.astype(np.promote_types(raw.dtype, np.min_scalar_type(-self.span)))
        return np.subtract(signed, self.span, out=signed, where=(raw >= self.least) & self.dim)


def find_wrapping(sample: NDArray) -> Wrapping | None:
    """Noise about zero makes a pixel jump between the two ends of the range, and skip the middle.

    A hot or flagged pixel stays at the top. Saturation strikes the brightest pixels, and a stray
    reading of full scale is rare, strikes all alike, and has one value.
    """
    largest = float(np.fmax.reduce(sample, axis=None))
    own = (2 ** (8 * sample.itemsize),) if sample.dtype.kind == "u" and sample.itemsize < 8 else ()
    span = next((each for each in (*own, *_SPANS) if each * 7 / 8 < largest <= each), None)
    if span is None:
        return None
    readings = sample.reshape(len(sample), -1)
    top, bottom = readings >= span * 3 // 4, readings < span // 4
    # A blank frame, or one at full scale, makes every pixel jump.
    ordinary = readings.any(axis=1) & bottom.any(axis=1)
    readings, top, bottom = readings[ordinary], top[ordinary], bottom[ordinary]
    jumps = top.any(axis=0) & (bottom.sum(axis=0) > (~top & ~bottom).sum(axis=0))
    if jumps.sum() < _FEWEST_PIXELS:
        return None
    depths = span - readings[top & jumps].astype(float)
    reach = int(min(_REACH * max(rough_quantile(depths, 0.5), 1), span // 2))
    wrapped = readings >= span - reach
    if _overflows(np.where(wrapped, readings - float(span), readings), jumps, span):
        return None
    level = np.median(np.where(wrapped, 0, readings), axis=0)
    is_dark = level <= reach
    in_dark = wrapped[:, is_dark & jumps].sum()
    in_gap = ((readings >= span - 2 * reach) & ~bottom & ~wrapped)[:, is_dark].sum()
    is_piled = in_dark - in_gap > _STANDARD_ERRORS * np.sqrt(in_dark + in_gap)
    is_common = jumps.mean() > 0.5 and in_dark > _MOST_STRAY_SHARE * readings.size
    if not (is_piled and (is_common or _varies(depths) or _spares_the_bright(wrapped, level))):
        return None
    return Wrapping(span, span - reach, (level < span / 2).reshape(sample.shape[1:]))


def _overflows(signed: NDArray, jumps: NDArray, span: int) -> bool:
    """Whether the pixels that jump have the shot noise of a full range, and the others do not."""
    variance = signed.var(axis=0)
    steady = variance[~jumps & (variance > 0)]
    others = np.median(steady) if steady.size >= _FEWEST_PIXELS else np.inf
    return bool(np.median(variance[jumps]) > max(span / 4, 2 * others))


def _varies(depths: NDArray) -> bool:
    """Whether they take several values, as noise does and the mark of an overflow does not."""
    return bool(np.mean(depths != np.median(depths)) > 0.1)


def _spares_the_bright(wrapped: NDArray, level: NDArray) -> bool:
    """Whether the brighter pixels wrap less often than chance would have them."""
    changes = ~wrapped.all(axis=0)
    bright = changes & (level > level[changes].mean())
    expected = wrapped[:, changes].mean() * bright.sum() * len(wrapped)
    return bool(expected - wrapped[:, bright].sum() > _STANDARD_ERRORS * np.sqrt(expected))
