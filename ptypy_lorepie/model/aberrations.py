"""Axial aberrations to third order, in Krivanek's notation and with abTEM's signs.

    chi = 2 pi / wavelength * sum C_nm angle^(n + 1) cos(m (azimuth - phi_nm)) / (n + 1)

The probe's far field has the phase -chi, and the azimuth runs from the detector's x axis toward
its y axis. A set of aberrations is a vector of 8 terms: each C_nm, or if it has a direction,
C_nm cos(m phi_nm) and C_nm sin(m phi_nm).
"""

import cmath

import numpy as np
from numpy.typing import NDArray

from .geometry import Geometry

TERMS = {"C10": [0], "C12": [1, 2], "C21": [3, 4], "C23": [5, 6], "C30": [7]}
"""Where each aberration is in the vector."""
SETTINGS = {"C10": "defocus", "C12": "astigmatism", "C21": "coma", "C23": "trefoil", "C30": "cs"}
"""What users call each. The first two have the opposite sign."""
_POWERS = np.array([2, 2, 2, 3, 3, 3, 3, 4])
"""Of the angle, in each term."""
HIGHER = _POWERS > 2
"""The terms beyond defocus and twofold astigmatism."""


def shapes(y: NDArray, x: NDArray) -> NDArray:
    """(8, ...): each term's share of chi * wavelength / (2 pi) at the angles (y, x)."""
    y, x = np.broadcast_arrays(y, x)
    yy, xx = y * y, x * x
    square = yy + xx
    second = square / 2, (xx - yy) / 2, x * y
    third = x * square / 3, y * square / 3, x * (xx / 3 - yy), y * (xx - yy / 3)
    return np.stack([*second, *third, square * square / 4])


def radians_per_metre(wavelength: float, semiangle: float) -> NDArray[np.float64]:
    """Takes each term from metres to radians of chi, for angles in units of `semiangle`."""
    return 2 * np.pi / wavelength * semiangle**_POWERS


def stated(geometry: Geometry) -> NDArray[np.float64]:
    """In metres, with 0 for what is unknown. C10 is -defocus, and C12 -astigmatism."""
    twofold, coma, trefoil = (
        cmath.rect(size or 0.0, folds * (angle or 0.0))
        for size, angle, folds in (
            (geometry.astigmatism, geometry.astigmatism_angle, 2),
            (geometry.coma, geometry.coma_angle, 1),
            (geometry.trefoil, geometry.trefoil_angle, 3),
        )
    )
    pairs = np.array([-twofold, coma, trefoil]).view(float)
    return np.array([-(geometry.defocus or 0.0), *pairs, geometry.cs or 0.0])


def as_settings(terms: NDArray) -> dict[str, float]:
    """The inverse of `stated`, for the aberrations that are not zero."""
    found = {}
    for symbol, name in SETTINGS.items():
        size, angle = polar(np.where(HIGHER, terms, -terms), symbol)
        if size:
            found[name] = size
            if angle is not None:
                found[f"{name}_angle"] = angle
    return found


def size_errors(errors: NDArray) -> dict[str, float]:
    """From the standard error of each term, that of each setting."""
    return {name: float(errors[TERMS[symbol]].max()) for symbol, name in SETTINGS.items()}


def zernikes() -> NDArray[np.float64]:
    """(term, polynomial): the terms that make one radian, rms, of each of Zernike's polynomials."""
    y, x = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1)
    y, x = (each[np.hypot(y, x) < 1] for each in (y, x))
    columns = np.c_[np.ones_like(y), y, x, shapes(y, x).T] / np.sqrt(len(y))
    return np.linalg.inv(np.linalg.qr(columns, "r"))[3:, 3:]


def polar(terms: NDArray, name: str) -> tuple[float, float | None]:
    """C_nm and phi_nm of the aberration `name`. A round one has a sign, and no direction."""
    value, folds = complex(*terms[TERMS[name]]), int(name[2])
    return (abs(value), cmath.phase(value) / folds) if folds else (value.real, None)
