"""Lists of dataclasses as the flat table of arrays that a checkpoint holds."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

# What checkpoints of format 1 call the records and their fields.
_FORMAT_1 = {
    "course_0_age": "control_0_sweeps",
    "course_0_caution": "control_0_step_scale",
    "course_0_settled": "control_0_converged",
    "course_": "control_",
    "response_": "noise_",
    "_marked": "_last_checked",
}


def migrated(table: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """`table` under today's names, whichever format it is from."""
    current = dict(table)
    for old, new in _FORMAT_1.items():
        current = {key.replace(old, new): value for key, value in current.items()}
    if "held_0_flags" not in current:  # Format 1 fitted all frames of its one scan from the start.
        current["held_0_flags"] = np.zeros(current["layout"][0], bool)
    return current


def packed(**lists: Sequence[Any]) -> dict[str, NDArray]:
    return {
        f"{name}_{number}_{field}": np.asarray(value)
        for name, records in lists.items()
        for number, record in enumerate(records)
        for field, value in vars(record).items()
    }


def unpacked(table: Mapping[str, NDArray], name: str, kind: Any) -> list[Any]:
    """A field that an earlier format lacks keeps its default."""
    records = []
    for number in count():
        keys = {field.name: f"{name}_{number}_{field.name}" for field in fields(kind)}
        arrays = {field: np.array(table[key]) for field, key in keys.items() if key in table}
        if not arrays:
            break
        records.append(kind(**{field: a if a.ndim else a.item() for field, a in arrays.items()}))
    return records
