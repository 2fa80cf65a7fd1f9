"""What the user has said about the detector. None stands for "measure it"."""

from dataclasses import dataclass, field
from typing import Any

from ..model.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Corrections:
    dark: Any = None
    gain: Any = None
    """Each is a path or an array."""
    offset: float | None = None
    descan: tuple[float, ...] | bool | None = None
    shadows: bool | None = None
    stretch: float | None = None
    stretch_angle: float | None = None
    near_field: bool = False
    """Such frames have no disc, and are neither centred nor cropped."""
    stated: Geometry = field(default_factory=Geometry)
    """The optics, as far as the user and the file give them."""
    pad_cut_disc: bool = True

    @property
    def of_electrons(self) -> bool:
        """Whether the disc should be evenly bright, and the specimen let most of it through."""
        return self.stated.xray is False and not self.near_field
