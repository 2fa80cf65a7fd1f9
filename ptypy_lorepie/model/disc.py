"""The bright-field disc: the aperture as the detector sees it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

NEARLY_ROUND = 0.1
"""Up to this ellipticity a disc is used as it is, and its rim is right to first order."""


@dataclass(frozen=True)
class Disc:
    """An ellipse whose semi-axes are `radius_px * (1 +- ellipticity / 2)`."""

    centre_px: tuple[float, float]
    radius_px: float
    ellipticity: float = 0.0
    long_axis_angle: float = 0.0
    """From the detector's x axis toward its y axis."""

    @property
    def semi_axes_px(self) -> tuple[float, float]:
        half = self.radius_px * self.ellipticity / 2
        return self.radius_px + half, self.radius_px - half

    def rim_px(self, angle: NDArray) -> NDArray:
        """The distance from the centre to the rim in the direction `angle`."""
        if self.ellipticity > NEARLY_ROUND:
            long, short = self.semi_axes_px
            turn = angle - self.long_axis_angle
            return 1 / np.hypot(np.cos(turn) / long, np.sin(turn) / short)
        stretch = self.ellipticity / 2 * np.cos(2 * (angle - self.long_axis_angle))
        return self.radius_px * (1 + stretch)

    def depth_px(self, shape: tuple[int, ...]) -> NDArray:
        """How far inside the rim each pixel of a frame lies: negative outside."""
        y = np.arange(shape[0])[:, None] - self.centre_px[0]
        x = np.arange(shape[1]) - self.centre_px[1]
        return self.rim_px(np.arctan2(y, x)) - np.hypot(y, x)
