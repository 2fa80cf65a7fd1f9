"""What the residuals of a finished image show of the scan's rotation and the specimen's depth."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...model.scan import FarField, Scan
from ..departures import Departures
from ..schedule import END
from ..slices import probe_depth_of_field, sliced
from .term import Screened


class RotationError(Screened):
    """Roughly how far the scan's rotation is too large, in radians."""

    name, when = "rotation_error", (END,)
    significant = 3.3
    """Noise alone passes that once in a thousand runs."""

    def changes(self, sample: Departures) -> Iterator[NDArray]:
        """Turning the scan one way is the same as turning the detector the other."""
        y, x = (
            (axis - np.average(axis, weights=np.abs(sample.mean))).astype(np.float32)
            for axis in np.indices(sample.mean.shape)
        )
        for predicted in sample.matched():
            down, across = np.gradient(predicted)
            yield (x * down - y * across)[None]


class Spreading(Screened):
    """How much the frames hold of what spreading the object over a depth of field would change.

    An object that has fitted noise shows a share too, so only a trial can confirm a thickness.
    """

    name, when = "spreading", (END,)
    significant, changes_count, most_frames = 3.0, 2, 96

    def is_open(self, scan: Scan) -> bool:
        return len(scan.obj) == 1 and isinstance(scan.optics, FarField)

    def applied(self, scan: Scan, amount: float) -> Scan:
        return sliced(scan, 2, amount * probe_depth_of_field(scan))

    def changes(self, sample: Departures) -> Iterable[NDArray]:
        """An image that is too faint is no sign of depth."""
        pairs = zip(super().changes(sample), sample.predicted[:, None], strict=True)
        return map(np.concatenate, pairs)
