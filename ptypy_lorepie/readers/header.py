"""What a file says about its own experiment."""

from dataclasses import dataclass, fields, replace

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Header:
    """SI units. Whatever the file does not state, or states only as a placeholder, is None."""

    energy_ev: float | None = None
    xray: bool | None = None
    semiangle: float | None = None
    step: float | None = None
    detector_pixel: float | None = None
    """Radians per pixel."""
    reciprocal_pixel: float | None = None
    """Spatial frequency per pixel, in 1/m: times the wavelength, it is the detector pixel."""
    defocus: float | None = None
    rotation: float | None = None
    positions: NDArray | None = None
    """One row (y, x) for every frame in the file, in metres."""
    mask: NDArray | None = None
    """True for the detector's good pixels."""
    probe: NDArray | None = None
    notes: tuple[str, ...] = ()
    """Lines for the user, on what was assumed or left out in reading."""

    def filled_from(self, other: "Header") -> "Header":
        """This header, with its gaps taken from `other`."""
        gaps = [field.name for field in fields(self) if getattr(self, field.name) is None]
        known = {name: getattr(other, name) for name in gaps}
        return replace(self, **known, notes=tuple(dict.fromkeys(self.notes + other.notes)))

    def noting(self, *lines: str) -> "Header":
        return replace(self, notes=self.notes + lines)
