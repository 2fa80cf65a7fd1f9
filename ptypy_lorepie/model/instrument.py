"""Everything that is known or fitted about an experiment, other than its probe and object."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from .disc import Disc
from .geometry import Geometry, Origin


@dataclass(frozen=True, eq=False)
class Estimate:
    value: Any
    origin: Origin
    error: float | None = None
    """The standard error, in the value's unit. None where it is not known."""


@dataclass(eq=False)
class Instrument:
    """Subsets and crops of a scan share one, as they share the probe, and a fit changes it there.

    It is the same on every rank. Pixels are those of the frames that the solver works on.
    """

    geometry: Geometry = field(default_factory=Geometry)
    """The optics and the scan's orientation, with their own origins and errors."""
    disc: Disc | None = None
    binning: int = 1
    """The detector's pixels along the side of a frame's pixel."""
    corrections: dict[str, Estimate] = field(default_factory=dict)
    """What the cleaning has undone in the frames, in the detector's own pixels."""
    terms: dict[str, Estimate] = field(default_factory=dict)
    """What the model or a check of it needs. `solver.terms` says how each is found."""

    def value(self, name: str, default: Any = None) -> Any:
        return self.terms[name].value if name in self.terms else default

    def is_given(self, name: str) -> bool:
        """Whether the user has given the term, or turned it off, so that it is not to be fitted."""
        return name in self.terms and self.terms[name].origin == "given"

    def measured(self, name: str, value: Any, error: float | None = None) -> None:
        self.terms[name] = Estimate(value, "measured", error)

    def shown(self, name: str) -> Any:
        """What the frames show of a term that is not applied, or None."""
        return self.value(f"{name}_shown")

    def note_shown(self, name: str, value: Any) -> None:
        self.terms.pop(f"{name}_shown", None)
        if value is not None:
            self.measured(f"{name}_shown", value)

    def copy(self, **terms: Estimate) -> "Instrument":
        """One that a fit can change on the side, with any other `terms`."""
        return replace(self, terms=self.terms | terms)

    def without(self, *names: str) -> "Instrument":
        return replace(self, terms={key: v for key, v in self.terms.items() if key not in names})

    def stored(self) -> dict[str, Any]:
        """As plain values, which `from_stored` takes."""
        return asdict(self)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Instrument":
        return cls(
            Geometry(**stored["geometry"]),
            stored["disc"] and Disc(**stored["disc"]),
            stored["binning"],
            {name: Estimate(**each) for name, each in stored["corrections"].items()},
            {name: Estimate(**each) for name, each in stored["terms"].items()},
        )
