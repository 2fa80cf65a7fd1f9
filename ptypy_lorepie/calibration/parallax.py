"""The parallax matrix, which calibration fits. Matrices are in (y, x) order."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..model.geometry import Geometry
from ..physics import raster_positions


def wrap(angle: float) -> float:
    """`angle` in [-pi, pi]."""
    return math.remainder(angle, 2 * math.pi)


def orientation(rotation: float, transpose: bool) -> NDArray[np.float64]:
    """The matrix that takes a vector from the scan's axes to the detector's."""
    return raster_positions(np.eye(2), 1.0, rotation, transpose).T


@dataclass(frozen=True)
class Parallax:
    """M = R.T @ F, which takes a pixel's angle to the shift of its image in the scan's axes.

    It is dimensionless: angles are in disc radii, shifts in wavelength / semi-angle, and so the
    focus F in wavelength / semi-angle**2 (a Fresnel number). It is kept as its two factors because
    M vanishes in focus, where the orientation R still shows in the overlaps of the discs.
    """

    rotation: float
    transpose: bool
    focus: NDArray[np.float64]
    """Symmetric. The ray at angle `a` meets the specimen at `-focus @ a` from the axis."""

    @classmethod
    def of(cls, geometry: Geometry, unit: float) -> "Parallax":
        """`unit` is the defocus, in metres, whose Fresnel number is 1."""
        defocus, size = (geometry.defocus or 0.0) / unit, (geometry.astigmatism or 0.0) / unit
        angle = geometry.astigmatism_angle or 0.0
        cos, sin = size * math.cos(2 * angle), size * math.sin(2 * angle)
        focus = np.array([[defocus - cos, sin], [sin, defocus + cos]])
        return cls(*geometry.orientation, focus)

    @classmethod
    def from_matrix(cls, matrix: NDArray) -> "Parallax":
        """The underfocused factors of `matrix`, with less astigmatism than defocus."""
        transpose = bool(np.linalg.det(matrix) < 0)
        (a, b), (c, d) = matrix[::-1] if transpose else matrix
        rotation = math.atan2(c - b, a + d)
        return cls(rotation, transpose, orientation(rotation, transpose) @ matrix)

    def applied_to(self, geometry: Geometry, unit: float) -> Geometry:
        """The inverse of `of`: `geometry` with this orientation and these aberrations."""
        return replace(
            geometry,
            rotation=self.rotation,
            transpose=self.transpose,
            defocus=self.defocus * unit,
            astigmatism=abs(self.astigmatism) * unit,
            astigmatism_angle=cmath.phase(self.astigmatism) / 2,
            cs=None,  # The parallax holds its mean effect.
            coma=None,
            trefoil=None,
        )

    @property
    def orientation(self) -> NDArray[np.float64]:
        return orientation(self.rotation, self.transpose)

    @property
    def matrix(self) -> NDArray[np.float64]:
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
        return 2 * np.hypot(*(frequencies @ self.matrix).T)

    def null(self) -> "Parallax":
        """The null hypothesis: turned by 90 degrees, it fits no signal, but noise just as well."""
        return Parallax(wrap(self.rotation + math.pi / 2), self.transpose, self.focus)

    def twin(self) -> "Parallax":
        """The parallax that explains the same frames with the negative of the phase."""
        return Parallax(wrap(self.rotation + math.pi), self.transpose, -self.focus)
