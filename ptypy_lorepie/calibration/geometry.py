"""The unknowns of a calibration, as matrices in (y, x) order."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..physics import raster_positions


def wrap(angle: float) -> float:
    """`angle` in [-pi, pi]."""
    return math.remainder(angle, 2 * math.pi)


def orientation(rotation: float, transpose: bool) -> NDArray[np.float64]:
    """The matrix that takes a vector from the scan's axes to the detector's."""
    return raster_positions(np.eye(2), 1.0, rotation, transpose).T


@dataclass(frozen=True)
class Geometry:
    """Focus is in units of wavelength / semi-angle**2, which makes it a Fresnel number."""

    rotation: float
    transpose: bool
    focus: NDArray[np.float64]
    """Symmetric. The ray at angle `a` meets the specimen at `-focus @ a` from the axis."""

    @classmethod
    def from_values(
        cls, rotation: float, transpose: bool, defocus: float, astigmatism: float, angle: float
    ) -> "Geometry":
        cos, sin = astigmatism * math.cos(2 * angle), astigmatism * math.sin(2 * angle)
        return cls(rotation, transpose, np.array([[defocus - cos, sin], [sin, defocus + cos]]))

    @classmethod
    def from_parallax(cls, parallax: NDArray) -> "Geometry":
        """The underfocused reading of `parallax`, with less astigmatism than defocus."""
        transpose = bool(np.linalg.det(parallax) < 0)
        (a, b), (c, d) = parallax[::-1] if transpose else parallax
        rotation = math.atan2(c - b, a + d)
        return cls(rotation, transpose, orientation(rotation, transpose) @ parallax)

    @property
    def orientation(self) -> NDArray[np.float64]:
        return orientation(self.rotation, self.transpose)

    @property
    def parallax(self) -> NDArray[np.float64]:
        """Takes a pixel's angle to the shift of its image, in the scan's axes."""
        return self.orientation.T @ self.focus

    @property
    def defocus(self) -> float:
        return float(np.trace(self.focus)) / 2

    @property
    def astigmatism(self) -> complex:
        """Its size, with twice its angle as the argument."""
        return complex((self.focus[1, 1] - self.focus[0, 0]) / 2, self.focus[0, 1])

    def fringes(self, frequencies: NDArray) -> NDArray[np.float64]:
        """How many fringes each of the specimen's frequencies draws across the disc."""
        return 2 * np.hypot(*(frequencies @ self.parallax).T)

    def decoy(self) -> "Geometry":
        """A wrong geometry that noise suits as well as it suits this one."""
        return Geometry(wrap(self.rotation + math.pi / 2), self.transpose, self.focus)

    def twin(self) -> "Geometry":
        """The geometry that explains the same frames with the negative of the phase."""
        return Geometry(wrap(self.rotation + math.pi), self.transpose, -self.focus)
