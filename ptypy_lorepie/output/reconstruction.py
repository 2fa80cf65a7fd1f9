"""The content of a result, which is all that the writers of its files need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..solver.validation import Validation
from .field import FieldOfView, scanned_field


@dataclass(frozen=True, eq=False)
class HalfSets:
    """The Fourier ring correlation of two reconstructions that share no counts."""

    frequency: NDArray
    """Of each ring, in cycles per metre."""
    correlation: NDArray
    threshold: NDArray
    resolution: float | None
    """The finest period, in metres, on which the halves agree. None if they agree on none."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Reconstruction:
    """Lengths are in metres, and axes are (y, x) as on the detector."""

    obj: NDArray[np.complex64]
    """The complex object, (row, column), with the margin that the probe's window covers."""
    probe: NDArray[np.complex64]
    """(mode, row, column)."""
    positions: NDArray[np.float64]
    """The probe's centre for each frame used, in scan order, after any refinement."""
    pixel_size: float
    origin: NDArray[np.float64]
    """Where `obj[0, 0]` lies."""
    errors: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    """(sweep, 3): the Fourier, photon and exit-wave error, as means over the frames that it used.

    With counts n and the model's counts I, as it stood before the frame's update, they are the
    means over pixels of (sqrt(I) - sqrt(n))^2, of (I - n)^2 / (n + 1), and of the squared
    correction to the exit wave. docs/files.md has the details.
    """
    seconds: float = 0.0
    """Time spent in sweeps."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The keywords of the run, with defaults filled in. Arrays and functions are only named."""
    geometry: dict[str, Any] = field(default_factory=dict)
    """The geometry that was used, in SI units and eV."""
    origins: dict[str, str] = field(default_factory=dict)
    """Where each value of `geometry` came from."""
    report: dict[str, float] = field(default_factory=dict)
    """What the method chose for itself."""
    notes: tuple[str, ...] = ()
    """What was done to the data, and any warnings."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """The data's name, the number of ranks, and the versions of the software."""
    half_sets: HalfSets | None = None
    validation: Validation | None = None
    """How well the run predicted the frames that it held out at first, if it could."""
    slices: NDArray[np.complex64] | None = None
    """Of a thick specimen, (slice, row, column), in the beam's order. `obj` is their product."""
    slice_thickness: float | None = None
    """From one slice to the next. `probe` is the wave that vacuum would hold at the mid-plane."""

    @property
    def centres_px(self) -> NDArray[np.float64]:
        """`positions` as pixels of `obj`."""
        return (self.positions - self.origin) / self.pixel_size

    @property
    def phase(self) -> NDArray[np.float32]:
        """Unwrapped radians about the mean wave, in the box of `obj` around the scanned area.

        Of a thick specimen, it is the sum over the slices.
        """
        return self._field().phase

    @property
    def amplitude(self) -> NDArray[np.float32]:
        """The modulus of `obj`, in the same box as `phase`."""
        return np.abs(self._field().wave).astype(np.float32)

    def _field(self) -> FieldOfView:
        return scanned_field(self.obj, self.centres_px, self.probe, self.slices)
