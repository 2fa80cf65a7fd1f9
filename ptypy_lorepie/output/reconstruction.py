"""The content of a result, which is all that the writers of its files need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding
from ..model.instrument import Instrument
from ..solver.misfit import Misfit
from ..solver.validation import Validation
from .field import FieldOfView, scanned_field


@dataclass(frozen=True, eq=False)
class HalfSets:
    """The Fourier ring correlation of two phases that share no counts."""

    frequency: NDArray
    """Each ring's frequency, in cycles per metre."""
    correlation: NDArray
    """Each ring's correlation."""
    threshold: NDArray
    """The correlation that each ring must exceed."""
    resolution: float | None
    """The finest period, in metres, on which the halves agree. None if they agree on none."""
    notes: tuple[str, ...] = ()
    """Remarks on how to read the curve."""
    resolution_error: float | None = None
    """The standard error of `resolution`."""
    noise: float | None = None
    """The noise of a pixel of the halves' mean phase, in radians."""

    @property
    def _agree_to_the_end(self) -> bool:
        return bool(np.any(self.correlation[-1:] > self.threshold[-1:]))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Reconstruction:
    """Lengths are in metres, and axes are (y, x) as on the detector."""

    obj: NDArray[np.complex64]
    """The complex object, (row, column), with the margin that the probe's window covers."""
    probe: NDArray[np.complex64]
    """The complex probe, (mode, row, column). With slices, the vacuum wave at the mid-plane."""
    positions: NDArray[np.float64]
    """The probe's centre for each frame used, in scan order, after any refinement."""
    pixel_size: float
    """The side of an object pixel."""
    origin: NDArray[np.float64]
    """Where `obj[0, 0]` lies."""
    errors: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    """The Fourier, photon and exit-wave error of each sweep, (sweep, 3). See docs/files.md."""
    seconds: float = 0.0
    """Time spent in sweeps."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The keywords of the run, with defaults filled in. Arrays and functions are only named."""
    geometry: dict[str, Any] = field(default_factory=dict)
    """The geometry used, in SI units and eV, with wavelength, overlap, fluence and oversampling."""
    origins: dict[str, str] = field(default_factory=dict)
    """For each geometry setting: "given", "file", "measured" or "assumed"."""
    report: dict[str, float] = field(default_factory=dict)
    """What the method chose for itself."""
    notes: tuple[str, ...] = ()
    """The text of the `findings`, with "Warning: " before all but the notes."""
    findings: tuple[Finding, ...] = ()
    """What was done to the data, any warnings, and last the self-check's verdict."""
    sound: bool | None = None
    """True if unseen frames confirm the image, False if a finding is a fault, and else None."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """The data's name, the number of ranks, the software's versions, and any Ptypy engines."""
    half_sets: HalfSets | None = None
    """A `HalfSets`, if the run had `half_sets=True`."""
    validation: Validation | None = None
    """The self-check's `metrics.Validation`, or None if no frames were held out."""
    slices: NDArray[np.complex64] | None = None
    """A thick specimen's (slice, row, column), in the beam's order. `obj` is their product."""
    slice_thickness: float | None = None
    """The distance from one slice to the next."""
    _instrument: Instrument | None = None
    _half_offsets: NDArray[np.float32] | None = None
    """(2, row, column), on the grid of `obj`: each half phase less the delivered phase."""
    _rings: HalfSets | None = None
    """Those of the half phases."""
    _misfit: Misfit | None = None

    @property
    def centres_px(self) -> NDArray[np.float64]:
        """`positions` as pixels of `obj`."""
        return (self.positions - self.origin) / self.pixel_size

    @property
    def phase(self) -> NDArray[np.float32]:
        """The unwrapped phase in radians about its mean, cropped to the scanned area.

        With slices it is their sum, which keeps the turns that `np.angle(obj)` loses.
        """
        return self._field().phase

    @property
    def phase_origin(self) -> NDArray[np.float64]:
        """Where the centre of `phase[0, 0]` lies, in the coordinates of `positions`."""
        return self.origin + np.multiply(self._field().corner_px, self.pixel_size)

    @property
    def half_phases(self) -> NDArray[np.float32] | None:
        """Two unfiltered phases from disjoint frames, (2, row, column), on the grid of `phase`.

        Half of their difference is a sample of the noise in their mean. Only the adaptive method
        gives them.
        """
        return self._field().half_phases

    @property
    def unfiltered_phase(self) -> NDArray[np.float32] | None:
        """The mean of `half_phases`: the phase with no prior and no fading."""
        return self._field().unfiltered_phase

    @property
    def phase_noise(self) -> float | None:
        """The standard deviation of a pixel of `unfiltered_phase`, in radians."""
        return self._rings.noise if self._rings else None

    @property
    def resolution(self) -> float | None:
        """The finest period on which `half_phases` agree. None if they agree on none."""
        return self._rings.resolution if self._rings else None

    @property
    def resolution_error(self) -> float | None:
        """The standard error of `resolution`."""
        return self._rings.resolution_error if self._rings else None

    @property
    def amplitude(self) -> NDArray[np.float32]:
        """The modulus of `obj`, cropped like `phase`."""
        return self._field().amplitude

    def _field(self) -> FieldOfView:
        return scanned_field(self.obj, self.centres_px, self.probe, self.slices, self._half_offsets)
