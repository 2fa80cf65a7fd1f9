"""What belongs to the microscope, as the looks at several scans agree on it."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, field
from statistics import median, median_low
from typing import Any

from ..calibration.twin import SignEvidence
from ..findings import Finding
from ..findings import batch as say
from ..findings import calibration as say_of_calibration
from ..units import show_degrees

OPTICS = ("rotation", "transpose", "detector_pixel")
FLAWS = ("detector_offset", "detector_stretch", "detector_stretch_angle", "detector_blur")
DOUBTS = ("sign_ambiguous", "lattice_may_be_folded")
SAME_PIXEL = 0.02
SAME_TURN = math.radians(2)
_SAME_WITHIN_ERRORS = 4
_ROUGH_TURN = math.radians(1.5)
_LEAST_TURN_ERROR = math.radians(0.01)


@dataclass(frozen=True)
class Look:
    """What one scan shows. It holds only what JSON does."""

    values: dict[str, Any]
    """Those of `OPTICS` and `FLAWS` that it has measured, in SI units."""
    rotation_error: float
    doubts: dict[str, dict[str, Any]]
    """The values of its findings among `DOUBTS`."""
    frame_shape: list[int]
    bad_pixels: list[int]
    """Flat indices in a frame as it is stored."""
    pixel_size: float

    @property
    def weight(self) -> float:
        return max(self.rotation_error, _LEAST_TURN_ERROR) ** -2

    def turn_from(self, other: "Look") -> float:
        return self.values.get("rotation", 0.0) - other.values.get("rotation", 0.0)

    def agrees_with(self, other: "Look") -> bool:
        """But for the sign of the phase, which is half a turn."""
        error = math.hypot(self.rotation_error, other.rotation_error)
        pixels = (each.values.get("detector_pixel", 1.0) for each in (self, other))
        return (
            self.values.get("transpose") == other.values.get("transpose")
            and self.frame_shape == other.frame_shape
            and math.isclose(*pixels, rel_tol=SAME_PIXEL)
            and abs(math.remainder(self.turn_from(other), math.pi))
            < max(SAME_TURN, _SAME_WITHIN_ERRORS * error)
        )


@dataclass(frozen=True)
class Microscope(Look):
    scans: list[str] = field(default_factory=list)
    """The names of those that it comes from, the best first."""

    @classmethod
    def agreed(cls, looks: Mapping[str, Look]) -> "Microscope":
        """That of the largest group of looks that agree. The more precise count for more."""
        ranked = sorted(looks, key=lambda name: (-looks[name].weight, name))
        groups = ([n for n in ranked if looks[n].agrees_with(looks[name])] for name in ranked)
        names = max(groups, key=len)
        group = [looks[name] for name in names]
        best, weight = group[0], sum(each.weight for each in group)
        values = {
            name: median_low(found)
            for name in (*OPTICS, *FLAWS)
            if 2 * len(found := [e.values[name] for e in group if name in e.values]) > len(group)
        }
        doubts: dict[str, dict[str, Any]] = {}
        if all("lattice_may_be_folded" in each.doubts for each in group):
            doubts["lattice_may_be_folded"] = {}
        if "rotation" in best.values:
            turns = (each.weight * math.remainder(each.turn_from(best), math.pi) for each in group)
            side, doubt = _side(group)
            rotation = best.values["rotation"] + sum(turns) / weight + math.pi * (side < 0)
            values["rotation"] = math.remainder(rotation, math.tau)
            if doubt is not None:
                doubts["sign_ambiguous"] = {"evidence": asdict(doubt)}
        counts = Counter(pixel for each in group for pixel in each.bad_pixels)
        # A dim scan shows few bad pixels, so two witnesses are enough.
        bad = sorted(pixel for pixel, count in counts.items() if count >= min(len(group), 2))
        pixel_size = rounded_pixel(median(each.pixel_size for each in group))
        return cls(values, weight**-0.5, doubts, best.frame_shape, bad, pixel_size, names)

    def serves_for(self, other: "Microscope") -> bool:
        """Whether the images that were made with it need not be made again with the `other`."""
        return (
            self.agrees_with(other)
            and math.cos(self.turn_from(other)) > 0
            and self.doubts.keys() == other.doubts.keys()
        )

    @property
    def is_settled(self) -> bool:
        return len(self.scans) > 1 and not self.doubts

    @property
    def findings(self) -> list[Finding]:
        """What was measured, and the doubts that every scan inherits."""
        if not (self.values or self.bad_pixels):
            return []
        found = [say.microscope_measured(self.values, len(self.bad_pixels), self.scans)]
        if "rotation" not in self.values:
            return found
        if sign := self.doubts.get("sign_ambiguous"):
            twin = {"rotation": show_degrees(self.values["rotation"] + math.pi)}
            found.append(say_of_calibration.sign_ambiguous(sign["evidence"], twin))
        if "lattice_may_be_folded" in self.doubts:
            found.append(say_of_calibration.lattice_may_be_folded())
        if self.rotation_error > _ROUGH_TURN:
            found.append(say_of_calibration.measured_roughly("rotation", {"rotation": None}))
        return found


def rounded_pixel(pixel_size: float) -> float:
    """To three digits, so that it can be typed into another program."""
    return float(f"{pixel_size:.3g}")


def _side(group: list[Look]) -> tuple[int, SignEvidence | None]:
    """1 for the sign of the first look, or -1 for the other, and the evidence if it is in doubt.

    The looks that are sure of their sign vote. If that is a tie, the others' evidence is added up.
    """
    votes, hints = 0, []
    for each in group:
        side = 1 if math.cos(each.turn_from(group[0])) > 0 else -1
        if "sign_ambiguous" not in each.doubts:
            votes += side
        elif evidence := each.doubts["sign_ambiguous"]["evidence"]:
            hints.append([side * (value or 0.0) for value in astuple(SignEvidence(**evidence))])
    if votes:
        return (1 if votes > 0 else -1), None
    pooled = SignEvidence(*(sum(test) / len(hints) ** 0.5 for test in zip(*hints, strict=True)))
    side, pooled = (-1, pooled.for_twin()) if pooled.leaning < 0 else (1, pooled)
    return side, None if pooled.is_decisive else pooled
