"""The optics and the scan's orientation, with the origin of each value.

The settings hold one, so this module must not load NumPy: `lorepie --help` would wait for it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from .. import units

Origin = Literal["given", "file", "measured", "assumed"]

_SHOWN_IN = {
    "energy_ev": "keV",
    "semiangle": "mrad",
    "step": "nm",
    "slow_step": "nm",
    "detector_pixel": "urad",
    "camera_length": "mm",
    "pixel_pitch": "um",
    "defocus": "um",
    "astigmatism": "um",
    "astigmatism_angle": "deg",
    "coma": "nm",
    "coma_angle": "deg",
    "trefoil": "nm",
    "trefoil_angle": "deg",
    "cs": "um",
    "focus_distance": "mm",
    "rotation": "deg",
}
_YES_OR_NO: dict[str | bool, str] = {True: "yes", False: "no"}
_TITLES = {"given": "Given", "file": "From the file", "measured": "Measured", "assumed": "Assumed"}


def keyword(name: str) -> str:
    """What users call a field. They write the unit in the value, so the keyword has none."""
    return name.removesuffix("_ev")


@dataclass(frozen=True)
class Geometry:
    """SI units, and None where a value is unknown."""

    energy_ev: float | None = None
    xray: bool | None = None
    semiangle: float | None = None
    step: float | None = None
    """Between neighbours in the file, before any down-sampling."""
    slow_step: float | None = None
    """Between the scan's rows, if that differs. `step` is then the one along a row."""
    detector_pixel: float | None = None
    """The angle that one pixel spans before binning."""
    camera_length: float | None = None
    pixel_pitch: float | None = None
    """The physical size of that pixel, which is `camera_length` from the specimen."""
    defocus: float | None = None
    """Positive for underfocus. `aberrations` defines it, and the values down to `cs`."""
    astigmatism: float | None = None
    astigmatism_angle: float | None = None
    coma: float | None = None
    coma_angle: float | None = None
    trefoil: float | None = None
    trefoil_angle: float | None = None
    cs: float | None = None
    focus_distance: float | None = None
    """From the focus to the specimen. Only a near-field scan has one."""
    rotation: float | None = None
    """`physics.raster_positions` defines the orientation."""
    transpose: bool | None = None
    shown_defocus: float | None = None
    """What the frames show, where that is clearly not the given `defocus`."""
    origins: dict[str, Origin] = field(default_factory=dict)
    """Where each known value came from, by its keyword."""
    errors: dict[str, float] = field(default_factory=dict)
    """Likewise, the standard error of each measured value for which the calibration has one."""

    @property
    def wavelength(self) -> float | None:
        from .. import physics

        if self.energy_ev is None:
            return None
        convert = physics.photon_wavelength if self.xray else physics.electron_wavelength
        return convert(self.energy_ev)

    @property
    def in_pixels(self) -> bool:
        """Whether the scale is unknown, so that all lengths count object pixels, not metres."""
        return self.energy_ev is None or self.detector_pixel is None

    @property
    def steps(self) -> tuple[float, float] | None:
        """The steps along the slow and the fast axis."""
        return None if self.step is None else (self.slow_step or self.step, self.step)

    @property
    def orientation(self) -> tuple[float, bool]:
        """The rotation and the transposition, each taken as none if it is unknown."""
        return self.rotation or 0.0, bool(self.transpose)

    def value(self, key: str) -> Any:
        """The field whose keyword is `key`."""
        return getattr(self, "energy_ev" if key == "energy" else key)

    def known(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in (*_SHOWN_IN, "transpose", "xray")}
        return {name: value for name, value in values.items() if value is not None}

    def with_values(self, origin: Origin, **values: Any) -> "Geometry":
        """Take those of `values` that are not None. A value that is replaced loses its error."""
        new = {name: value for name, value in values.items() if value is not None}
        origins = dict.fromkeys(map(keyword, new), origin)
        errors = {key: error for key, error in self.errors.items() if key not in origins}
        return replace(self, **new, origins=self.origins | origins, errors=errors)

    def filled(self, origin: Origin, **values: Any) -> "Geometry":
        """Take those of `values` that are still unknown."""
        gaps = {name: value for name, value in values.items() if getattr(self, name) is None}
        if self.step is not None:
            # The two steps come from one source.
            gaps.pop("slow_step", None)
        return self.with_values(origin, **gaps)

    def turned(self, angle: float) -> "Geometry":
        return replace(self, rotation=math.remainder((self.rotation or 0) + angle, math.tau))

    def zoomed(self, factor: float) -> "Geometry":
        """With angles so many times as large, and aberrations that keep the shadow of the step."""
        powers = {"detector_pixel": 1, "semiangle": 1, "defocus": -1, "astigmatism": -1}
        powers |= {"coma": -3, "trefoil": -3, "cs": -4}
        values = {
            name: v * factor**power for name, power in powers.items() if (v := self.value(name))
        }
        angles = {name: values.pop(name, None) for name in ("detector_pixel", "semiangle")}
        return replace(self.with_values("measured", **angles), **values)

    def to_user(self, digits: int = 12) -> dict[str, str | bool]:
        """The known values as keywords of `reconstruct`."""
        shown: dict[str, str | bool] = {
            keyword(name): (
                units.show(value, _SHOWN_IN[name], digits) if name in _SHOWN_IN else bool(value)
            )
            for name, value in self.known().items()
        }
        if slow := shown.pop("slow_step", None):
            shown["step"] = f"{slow},{shown['step']}"
        return shown

    def lines(self) -> list[str]:
        """One line for each origin, with the values that came from it."""
        shown = {
            name: f"{name.replace('_', ' ')} {_YES_OR_NO.get(value, value)}"
            for name, value in self.to_user(4).items()
            if not (name == "xray" and not value) and (self.astigmatism or "astig" not in name)
        }
        groups = {
            title: [text for name, text in shown.items() if self.origins[name] == origin]
            for origin, title in _TITLES.items()
        }
        return [f"{title}: {', '.join(texts)}." for title, texts in groups.items() if texts]
