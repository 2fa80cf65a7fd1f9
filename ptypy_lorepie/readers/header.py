"""What a file says about its own experiment."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

from numpy.typing import NDArray

from ..findings import Finding
from ..findings.readers import setting_not_read
from ..model.geometry import Geometry

_NEVER_READ = {
    "rotation": r"(.*scan|qr)?rotation(angle)?(deg(rees)?|rad)?|qrflip",
    "defocus": r"(probe)?defocus",
}


@dataclass(frozen=True, eq=False)
class Header:
    """Values are in SI units. What the file does not state, or only as a placeholder, is None."""

    geometry: Geometry = field(default_factory=Geometry)
    reciprocal_pixel: float | None = None
    """Spatial frequency per pixel, in 1/m: times the wavelength, it is the detector pixel."""
    detector_distance: float | None = None
    """It runs from the specimen. Only the near field needs more than the angle of a pixel."""
    positions: NDArray | None = None
    """One row (y, x) for every frame in the file, in metres."""
    sites: NDArray | None = None
    """The same in scan steps, if the file lists them so. A given step then places the frames."""
    mask: NDArray | None = None
    """True for the detector's good pixels."""
    probe: NDArray | None = None
    findings: tuple[Finding, ...] = ()
    """What was assumed or left out in reading."""

    def filled_from(self, other: "Header") -> "Header":
        """This header, with its gaps taken from `other`."""
        gaps = [entry.name for entry in fields(self) if getattr(self, entry.name) is None]
        known = {name: getattr(other, name) for name in gaps}
        known["geometry"] = self.geometry.filled("file", **other.geometry.known())
        return replace(self, **known).noting(*other.findings)

    def stating(self, **values: Any) -> "Header":
        """This header with these values of its geometry."""
        return replace(self, geometry=self.geometry.with_values("file", **values))

    def naming_unread(self, entries: Iterable[tuple[str, Any]]) -> "Header":
        """This header with a note of the first rotation and defocus among these named values."""
        first: dict[str, Finding] = {}
        for name, value in entries:
            for setting, pattern in _NEVER_READ.items():
                if re.fullmatch(pattern, re.sub("[^a-z]", "", name.lower())):
                    with suppress(TypeError, ValueError):
                        if abs(number := float(value)) > 0:
                            said = setting_not_read(name, f"{number:.6g}", {setting: None})
                            first.setdefault(setting, said)
        return self.noting(*first.values())

    def noting(self, *findings: Finding) -> "Header":
        """This header with these findings too, each once."""
        known = list(self.findings)
        for each in findings:
            if each not in known:
                known.append(each)
        return replace(self, findings=tuple(known))
