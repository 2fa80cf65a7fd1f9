"""The directions of a scan's slow and fast axes, in the object's (y, x)."""

import numpy as np
from numpy.typing import NDArray

from .. import physics
from .reconstruction import Reconstruction

_OFF_THE_ROW = np.radians(25)
# A raster of three columns has two thirds of its steps along its rows, and a spiral under a third.
_LEAST_SHARE_IN_ROWS = 0.6


def scan_axes(rotation: float | None, transpose: bool | None) -> NDArray[np.float64]:
    """The slow and the fast direction, as rows."""
    return physics.raster_positions(np.eye(2), 1.0, rotation or 0.0, bool(transpose))


def axes_of(result: Reconstruction) -> NDArray[np.float64]:
    """Those of the stated raster, or else of the rows in which the positions were visited."""
    # An engine records its geometry only in the instrument.
    geometry = (result._instrument.geometry.known() if result._instrument else {}) | result.geometry
    stated = scan_axes(geometry.get("rotation"), geometry.get("transpose"))
    visited = None if "step" in geometry else _axes_of_rows(result.centres_px)
    return stated if visited is None else visited


def _axes_of_rows(centres_px: NDArray) -> NDArray[np.float64] | None:
    """None if the probe did not move in rows."""
    steps = np.diff(centres_px @ [1j, 1])
    steps = steps[steps != 0]
    if not len(steps):
        return None
    # Doubled angles make a row that runs backward count like the others.
    rough = np.exp(0.5j * np.angle(np.exp(2j * np.angle(steps)).sum()))
    along, lengths = (steps / rough).real, np.abs(steps)
    in_row = (np.abs(along) > np.cos(_OFF_THE_ROW) * lengths) & (lengths < 1.9 * np.median(lengths))
    if in_row.mean() < _LEAST_SHARE_IN_ROWS:
        return None
    # In this sum, the errors of all but a row's ends cancel. The first row runs forward.
    forward = np.sign(along[in_row])
    fast = (steps[in_row] * forward).sum() * forward[0]
    fast /= abs(fast)
    is_mirrored = (steps.sum() / fast).imag < -np.median(lengths) / 10 and not in_row.all()
    slow = fast * (-1j if is_mirrored else 1j)
    return np.array([[slow.imag, slow.real], [fast.imag, fast.real]])
