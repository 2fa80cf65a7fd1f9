"""Probe positions from a table in text, or from an array in a file."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..units import unit_of
from .arrays import opened_arrays
from .container import Container, listing
from .formats import UnknownFormat
from .limits import show_shape
from .stored import Stored
from .tables import Table, read_table

Unit = float | Literal["px"] | None

_AXIS_WORDS = {
    **dict.fromkeys(("y", "row", "rows", "vertical"), "y"),
    **dict.fromkeys(("x", "col", "column", "columns", "horizontal"), "x"),
}
_AROUND = r"(?:pos(?:ition)?s?|scan|probe|coord(?:inate)?s?|stage|sample|sam|r|p)?"
_AXIS_WORD = re.compile(rf"{_AROUND}({'|'.join(_AXIS_WORDS)}){_AROUND}")
_POSITIONS = re.compile(r"pos|scan|coord|translation")


@dataclass(frozen=True, eq=False)
class PositionTable:
    values: NDArray[np.float64]
    """One row (y, x) a frame, in `unit`."""
    unit: Unit = None
    """Metres per unit, "px" for object pixels, or None if the file does not say."""
    notes: tuple[str, ...] = ()


def read_positions(path: str | os.PathLike[str]) -> PositionTable:
    """Columns are (y, x) unless they are named. "file.h5:name" chooses an array by its name."""
    try:
        with opened_arrays(path) as (container, name):
            table = _from_array(container.named(name)) if name else _from_arrays(container)
    except UnknownFormat:
        table = _from_text(read_table(path))
    faulty = np.flatnonzero(~np.isfinite(table.values).all(axis=1))
    if len(faulty):
        raise InputError(
            f"{path} has {len(faulty):,} positions that are NaN or infinite, "
            f"the first in row {faulty[0] + 1}. Mend them."
        )
    return table


def _from_arrays(container: Container) -> PositionTable:
    if container.kind in ("CXI", "Ptypy data"):
        with container.frames(None) as source:
            if source.header.positions is not None:
                return PositionTable(source.header.positions, 1.0)
    if len(container.arrays) == 1:
        return _from_array(container.arrays[0])
    tables = [a for a in container.arrays if len(a.sides) in (2, 3) and min(a.sides) <= 3]
    tables += [a for a in container.arrays if _named_pair(a.dtype.names or ())]
    matches = (
        [array for array in tables if array.name.startswith("content/positions/")]
        or [array for array in tables if array.leaf in ("positions", "scan")]
        or [array for array in tables if _POSITIONS.search(array.name.lower())]
    )
    columns = [a for a in container.arrays if a.sides and a.dtype.kind in "uif"]
    pair = _named_pair([array.leaf for array in columns])
    if not matches and pair and columns[pair[0]].sides == columns[pair[1]].sides:
        y, x = (columns[k] for k in pair)
        units = [_unit(array.unit) or _heading_unit(array.leaf) for array in (y, x)]
        return _table(container.name, np.stack([y.load().ravel(), x.load().ravel()], 1), units)
    if len(matches or tables) == 1:
        return _from_array((matches or tables)[0])
    raise InputError(
        f"{container.name} holds no single table of positions. Name one, as in "
        f"{container.name}:NAME:{listing(matches or container.arrays)}"
    )


def _from_array(array: Stored) -> PositionTable:
    fields = array.dtype.names or ()
    if pair := _named_pair(fields):
        records = array.load().ravel()
        values = np.stack([records[fields[k]] for k in pair], 1)
        return _table(array.label, values, [_heading_unit(fields[k]) for k in pair])
    sides = array.sides if len(array.sides) > 1 else (1, *array.sides)
    if array.dtype.kind not in "uif" or len(sides) > 3 or not {sides[0], sides[-1]} & {2, 3}:
        raise InputError(
            f"{array.label} is {show_shape(array.shape)} of {array.dtype.name}, but positions "
            "are real numbers in one row (y, x) a frame."
        )
    values = array.load().reshape(sides)
    if sides[-1] != 2 and (sides[0] == 2 or sides[-1] != 3):
        values = np.moveaxis(values, 0, -1)
    values = values.reshape(-1, values.shape[-1]).astype(float)
    unit = 1.0 if array.name.startswith("content/positions/") else _unit(array.unit)
    unit = unit or _heading_unit(array.leaf)
    return PositionTable(values[:, _unnamed_pair(array.label, values)], unit)


def _from_text(table: Table) -> PositionTable:
    width = len(table.rows[0])
    for number in reversed(range(len(table.headings))):
        names = _aligned(table.headings[number], width)
        if len(names) >= max(table.numeric_columns) + 1 and (pair := _named_pair(names)):
            values, typed = table.numbers(pair)
            below = [row for row in table.headings[number + 1 :] if len(row) > max(pair)]
            units = [
                _typed_unit(table.name, cells)
                or _heading_unit(names[column])
                or next(filter(None, (_unit(row[column]) for row in below)), None)
                or _title_unit(table)
                for column, cells in zip(pair, typed, strict=True)
            ]
            return _table(table.name, values, units)
    values, typed = table.numbers(table.numeric_columns)
    pair = _unnamed_pair(table.name, values)
    names = _aligned(table.headings[-1], width) if table.headings else []
    stated = [_heading_unit(names[table.numeric_columns[k]]) for k in pair if len(names) == width]
    units = [
        _typed_unit(table.name, typed[k]) or unit or _title_unit(table)
        for k, unit in zip(pair, stated or [None, None], strict=True)
    ]
    note = f"{table.name} does not name its columns: took them for y, then x."
    return _table(table.name, values[:, pair], units, note)


def _aligned(heading: list[str], width: int) -> list[str]:
    """One name a column, though the heading is split otherwise: "x (nm) y (nm)" or "# x, y"."""
    if len(heading) == width:
        return heading
    names: list[str] = []
    for word in re.findall(r"[(\[][^)\]]*[)\]]|[^\s,;(\[]+", " ".join(heading)):
        if names and (word[0] in "([/" or word == "in" or _unit(word) or _is_filler(word, names)):
            names[-1] += " " + word
        else:
            names.append(word)
    return names if len(names) == width else heading


def _is_filler(word: str, names: list[str]) -> bool:
    """Whether `word` and the name before it are one, as in "x position" and "position x"."""
    if _axis(names[-1]) and not re.fullmatch(_AROUND, names[0].split()[0].lower()):
        return bool(re.fullmatch(_AROUND, word.lower()))
    return bool(_axis(word) and re.fullmatch(_AROUND, names[-1].lower()))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.lower())


def _axis(name: str) -> str | None:
    """The word for an axis in a column's name, if there is just one."""
    plain = [word for place, word in enumerate(_words(name)) if not (place and word == "px")]
    words = [match[1] for word in plain if (match := _AXIS_WORD.fullmatch(word))]
    return words[0] if len(words) == 1 else None


def _named_pair(names: Sequence[str]) -> list[int]:
    """The columns of y and x. "x" outranks "column", and a name with a unit one without."""
    pair = []
    for axis in "yx":
        ranks = {
            column: (word == axis, _heading_unit(name) is not None, -len(_words(name)))
            for column, name in enumerate(names)
            if (word := _axis(name)) and _AXIS_WORDS[word] == axis
        }
        best = [column for column, rank in ranks.items() if rank == max(ranks.values())]
        if len(best) != 1:
            return []
        pair += best
    return pair


def _unnamed_pair(name: str, values: NDArray) -> list[int]:
    """The two columns that are left without a leading counter and a trailing constant."""
    columns = list(range(values.shape[1]))
    if len(columns) > 2 and np.all(np.diff(values[:, 0]) == 1):
        columns.pop(0)
    while len(columns) > 2 and np.ptp(values[:, columns[-1]]) == 0:
        columns.pop()
    if len(columns) != 2:
        raise InputError(
            f"{name} has {values.shape[1]} columns of numbers, and does not say which are the "
            "positions. Keep two, y then x, or head them with x and y."
        )
    return columns


def _unit(text: str) -> Unit:
    kind, size = unit_of(text) or (None, None)
    return "px" if kind == "pixel" else size if kind == "length" else None


def _heading_unit(name: str) -> Unit:
    """The unit in "x (nm)", "x_nm" or "x / nm"."""
    words = _words(name)
    likely = words[-1:] + [word for word in words[1:-1] if len(word) > 1]
    return next(filter(None, map(_unit, likely)), None) if len(words) > 1 else None


def _title_unit(table: Table) -> Unit:
    """The unit in a title such as "Positions in nm" or "units: um", but not "step 3 nm"."""
    text = " ".join(cell for heading in table.headings for cell in heading).lower()
    words = re.findall(r"(?:\bin |\bunits?\W+)([^\W\d_]{2,}|[må])\b", text)
    words += re.findall(r"(?:positions?|coordinates)\s*[(\[](\w+)[)\]]", text)
    units = set(filter(None, map(_unit, words)))
    return units.pop() if len(units) == 1 else None


def _typed_unit(name: str, typed: set[str]) -> Unit:
    units = set(map(_unit, typed))
    if len(units) > 1 or None in units:
        raise InputError(
            f"{name} has numbers followed by {' and '.join(sorted(typed))} in one column. "
            "Use one unit of length, or px."
        )
    return units.pop() if units else None


def _table(name: str, values: NDArray, units: Sequence[Unit], *notes: str) -> PositionTable:
    """In the unit of y. A unit that only one column states holds for both."""
    values = values.astype(float)
    y_unit, x_unit = units[0] or units[1], units[1] or units[0]
    if isinstance(y_unit, float) and isinstance(x_unit, float):
        values[:, 1] *= x_unit / y_unit
    elif y_unit != x_unit:
        raise InputError(f"{name} has one axis in pixels and one in a length. Use one unit.")
    return PositionTable(values, y_unit, notes)
