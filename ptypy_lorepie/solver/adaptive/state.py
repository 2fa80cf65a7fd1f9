"""Lists of dataclasses as the flat table of arrays that a checkpoint holds."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray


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
