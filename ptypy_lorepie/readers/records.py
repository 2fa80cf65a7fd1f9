"""The scales and the beam in the JSON that Nion Swift and abTEM keep beside an array."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .header import Header
from .scales import Axis, electron_beam, positive

# In Swift's own files, and in those that it exports.
_NION_AXES = ("dimensional_calibrations", "spatial_calibrations")
_NION_VOLTAGE = (
    "metadata/instrument/high_tension",
    "metadata/hardware_source/autostem/high_tension_v",
)
_NION_UNREAD = ("scan/rotation", "instrument/defocus")


def parsed(text: object) -> Mapping[str, Any]:
    """Empty for all but a JSON object: what lies beside an array may be any program's."""
    with suppress(TypeError, ValueError):
        if isinstance(record := json.loads(text), dict):  # type: ignore[arg-type]
            return record
    return {}


def axes_in(record: Mapping[str, Any], count: int) -> list[Axis] | None:
    """The calibration of each of an array's `count` axes, if the record has one for each."""
    if _is_abtem(record):
        listed, scale = [_at(record, f"axes/axis_{k}") for k in range(count)], "sampling"
    else:
        listed, scale = next((record[key] for key in _NION_AXES if key in record), []), "scale"
    if not isinstance(listed, list) or len(listed) != count:
        return None
    return [Axis(_number(_at(axis, scale)), str(_at(axis, "units") or "")) for axis in listed]


def beam_in(record: Mapping[str, Any]) -> Header:
    if _is_abtem(record):
        semiangle = positive(record.get("semiangle_cutoff"), 1e-3)
        return electron_beam(positive(record.get("energy")), semiangle)
    voltages = (positive(_at(record, path)) for path in _NION_VOLTAGE)
    unread = ((name, _at(record, f"metadata/{name}")) for name in _NION_UNREAD)
    return electron_beam(next(filter(None, voltages), None)).naming_unread(
        (name.rpartition("/")[2], number) for name, number in unread
    )


def _is_abtem(record: Mapping[str, Any]) -> bool:
    return str(record.get("data_origin")).startswith("abTEM")


def _number(stated: object) -> float:
    return float(stated) if isinstance(stated, int | float) else 0.0


def _at(tree: Any, path: str) -> Any:
    for key in path.split("/"):
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree
