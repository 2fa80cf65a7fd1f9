"""NeXus's NXtransformations: chains of motors, each of which rides on the one it `depends_on`."""

import math
import posixpath
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import NDArray

from ...findings import Finding
from ...findings import readers as found
from ...units import FileKind, unit_of
from .datasets import member, unit_text, value

STILL = 5e-3
"""A smaller angle is an encoder's noise: it moves no position by a hundredth of the scan."""
_COMPANIONS = ("_end", "_increment_set", "_range", "_set")
"""The fields that tell more of a motor may have copies of its attributes."""


@dataclass(frozen=True, eq=False)
class Motor:
    """Its `values` and `offset` are in SI units, and its `vector` is in the axes of its `base`."""

    field: h5py.Dataset
    is_rotation: bool
    values: NDArray
    vector: NDArray
    offset: NDArray
    base: "Motor | None"

    def chain(self) -> Iterator["Motor"]:
        """This motor, and all that it rides on."""
        motor: Motor | None = self
        while motor:
            yield motor
            motor = motor.base

    @property
    def usual(self) -> float:
        return float(np.median(self.values))

    @property
    def angle(self) -> float:
        """By how much it turns what rides on it, or 0 if that is negligible."""
        angle = math.remainder(self.usual, math.tau) if self.is_rotation else 0.0
        return angle if abs(angle) > STILL else 0.0

    @property
    def direction(self) -> NDArray:
        """The vector in the laboratory's axes."""
        return self._in_laboratory(self.vector)

    @property
    def shift(self) -> NDArray:
        """What it usually adds to the place of what rides on it, in the laboratory's axes."""
        travel = 0.0 if self.is_rotation else self.usual
        return self._in_laboratory(travel * self.vector + self.offset)

    def _in_laboratory(self, vector: NDArray) -> NDArray:
        for base in self.base.chain() if self.base else ():
            if base.angle:
                from scipy.spatial.transform import Rotation

                axis = base.vector / np.linalg.norm(base.vector)
                vector = Rotation.from_rotvec(base.angle * axis).apply(vector)
        return vector


class Motors:
    """Those of one entry, each read once. What cannot be followed is added to `findings`."""

    def __init__(
        self, in_si: Callable[[h5py.Dataset, FileKind], NDArray | None], findings: list[Finding]
    ) -> None:
        self._in_si, self._findings = in_si, findings
        self._known: dict[h5py.Dataset, Motor | None] = {}

    def under(self, nodes: Iterable[h5py.HLObject]) -> list[Motor]:
        """The chain that the first of these groups or fields with a `depends_on` rides on."""
        return chains(next(([base] for node in nodes if (base := self._base(node))), []))

    def within(self, groups: Iterable[h5py.Group]) -> list[Motor]:
        """The motors in these groups, and all that they ride on."""
        fields = [member(g, key) for g in groups for key in g if not key.endswith(_COMPANIONS)]
        return chains(self.at(field) for field in fields if _vector(field) is not None)

    def at(self, field: h5py.Dataset) -> Motor | None:
        if field not in self._known:
            self._known[field] = None  # A chain that comes back here is broken.
            self._known[field] = self._read(field)
        return self._known[field]

    def _read(self, field: h5py.Dataset) -> Motor | None:
        vector = _vector(field)
        if vector is None:
            return None
        unit_kind, _ = unit_of(unit_text(field)) or (None, 0)
        kind = value(field, "transformation_type")
        is_rotation = kind == "rotation" or (kind is None and unit_kind == "angle")
        values = None
        # An axis that only marks a direction holds NaN, and zero needs no unit.
        if np.nan_to_num(field[()]).any() and vector.any():
            values = self._in_si(field, "angle" if is_rotation else "length")
        values = np.zeros(field.shape) if values is None else values
        if is_rotation and not np.ptp(values) <= 2 * STILL:
            self._findings.append(found.field_varies(field.name))
            values = np.zeros(1)
        return Motor(field, is_rotation, values, vector, self._offset(field), self._base(field))

    def _offset(self, field: h5py.Dataset) -> NDArray:
        """Many writers leave its unit to be that of the field."""
        offset = _triple(field, "offset")
        if offset is None or not offset.any():
            return np.zeros(3)
        unit = str(value(field, "offset_units") or unit_text(field))
        kind, metres = unit_of(unit) or (None, 0.0)
        if kind != "length":
            self._findings.append(found.field_unit_unknown(f"{field.name}@offset", unit))
            return np.zeros(3)
        return offset * metres

    def _base(self, node: h5py.HLObject) -> Motor | None:
        path = str(value(node, "depends_on") or ".")
        if path == ".":
            return None
        home = node.name if isinstance(node, h5py.Group) else posixpath.dirname(node.name)
        # A field that is linked into another group names its own as the target.
        homes = home, posixpath.dirname(str(value(node, "target") or "/"))
        targets = (member(node.file, posixpath.normpath(posixpath.join(h, path))) for h in homes)
        field = next((each for each in targets if isinstance(each, h5py.Dataset)), None)
        base = None if field is None else self.at(field)
        if base is None:
            effect = f"depends_on {path}, which is no transformation that can be followed"
            self._findings.append(found.field_not_applied(node.name, effect, {}))
        return base


def chains(motors: Iterable[Motor | None]) -> list[Motor]:
    """These motors and all that they ride on, each once."""
    return list(dict.fromkeys(each for motor in motors if motor for each in motor.chain()))


def place(motors: Iterable[Motor]) -> NDArray:
    """Where these motors put what rides on them all."""
    return sum((motor.shift for motor in motors), np.zeros(3))


def _vector(field: object) -> NDArray | None:
    """NXcxi_ptycho's motors x and y may go by their names alone."""
    if not isinstance(field, h5py.Dataset) or not field.size or field.dtype.kind not in "buif":
        return None
    vector, name = _triple(field, "vector"), posixpath.basename(field.name)
    return np.eye(3)["xyz".index(name)] if vector is None and name in tuple("xyz") else vector


def _triple(field: h5py.Dataset, key: str) -> NDArray | None:
    stated = np.ravel(value(field, key))
    return stated.astype(float) if stated.size == 3 and stated.dtype.kind in "uif" else None
