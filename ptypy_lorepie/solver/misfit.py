"""The residuals' mean square in three views: by scan position, detector pixel and count level."""

from dataclasses import dataclass

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Misfit:
    """Each view is in units of the noise's variance, so a model that fits gives 1 throughout."""

    positions: NDArray
    """Those of the frames that were looked at, (frame, 2), like `Result.positions`."""
    by_position: NDArray
    by_pixel: NDArray
    """(row, column), perhaps binned. NaN where a pixel is masked or holds too few counts."""
    levels: NDArray
    """Counts in a pixel, rising."""
    by_level: NDArray
