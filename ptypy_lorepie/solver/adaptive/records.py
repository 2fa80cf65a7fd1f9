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
    records = []
    for number in count():
        keys = [f"{name}_{number}_{field.name}" for field in fields(kind)]
        if keys[0] not in table:
            break
        arrays = [np.array(table[key]) for key in keys]
        records.append(kind(*(array if array.ndim else array.item() for array in arrays)))
    return records
