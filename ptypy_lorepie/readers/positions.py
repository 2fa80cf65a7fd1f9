"""Probe positions from a table in text, or from an array in a file.

1. The lowest heading that names both axes says which columns they are. Comments come last.
2. Without one, they are the two columns of numbers that are no counter, constant or other
   quantity, y before x.
3. An axis has the unit that is typed in its cells, in its heading or below that. Failing these,
   that of a title about the positions, or of the other axis.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import Finding, counted
from ..findings import readers as found
from . import headings
from .arrays import opened_arrays
from .container import Container, listing
from .formats import UnknownFormat
from .headings import Unit, length_unit, named_pair, unit_in
from .limits import show_shape
from .stored import Stored
from .tables import Table, is_number, read_table

_POSITIONS = re.compile(r"pos|scan|coord|translation")


@dataclass(frozen=True, eq=False)
class PositionTable:
    values: NDArray[np.float64]
    """One row (y, x) a frame, in `unit`."""
    unit: Unit = None
    """Metres per unit, "px" for object pixels, or None if the file does not say."""
    findings: tuple[Finding, ...] = ()


def read_positions(path: str | os.PathLike[str], frames: int | None = None) -> PositionTable:
    """Columns are (y, x) unless they are named. "file.h5:name" chooses an array by its name.

    The number of `frames` tells whether a first row "0,1" above whole numbers is a heading.
    """
    try:
        with opened_arrays(path) as (container, name):
            table = _from_array(container.named(name)) if name else _from_arrays(container)
    except UnknownFormat:
        table = _from_text(_without_numbered_heading(read_table(path), frames))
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
    tables += [a for a in container.arrays if named_pair(a.dtype.names or ())]
    matches = (
        [array for array in tables if array.name.startswith("content/positions/")]
        or [array for array in tables if array.leaf in ("positions", "scan")]
        or [array for array in tables if _POSITIONS.search(array.name.lower())]
    )
    columns = [a for a in container.arrays if a.sides and a.dtype.kind in "uif"]
    pair = named_pair([array.leaf for array in columns])
    if not matches and pair and columns[pair[0]].sides == columns[pair[1]].sides:
        y, x = (columns[k] for k in pair)
        units = [length_unit(array.unit) or unit_in(array.leaf) for array in (y, x)]
        return _table(container.name, np.stack([y.load().ravel(), x.load().ravel()], 1), units)
    if len(matches or tables) == 1:
        return _from_array((matches or tables)[0])
    raise InputError(
        f"{container.name} holds no single table of positions. Name one, as in "
        f"{container.name}:NAME:{listing(matches or container.arrays)}"
    )


def _from_array(array: Stored) -> PositionTable:
    fields = array.dtype.names or ()
    if pair := named_pair(fields):
        records = array.load().ravel()
        values = np.stack([records[fields[k]] for k in pair], 1)
        return _table(array.label, values, [unit_in(fields[k]) for k in pair])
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
    unit = 1.0 if array.name.startswith("content/positions/") else length_unit(array.unit)
    unit = unit or unit_in(array.leaf)
    return PositionTable(values[:, _unnamed_pair(array.label, values)], unit)


def _without_numbered_heading(table: Table, frames: int | None) -> Table:
    """pandas heads unnamed columns 0, 1, and writes every float with a decimal mark."""
    rest = table.rows()
    first, count = next(rest), len(table.lines) - 1
    if not count or first != [str(k) for k in range(len(first))]:
        return table
    floats = set(range(len(first)))
    for row in rest:
        floats = {k for k in floats if k < len(row) and not _is_whole(row[k])}
    if floats or count == frames:
        return replace(table, lines=table.lines[1:], line_numbers=table.line_numbers[1:])
    return table


def _is_whole(cell: str) -> bool:
    return cell.lstrip("-").isdecimal()


def _from_text(table: Table) -> PositionTable:
    lowest_first = sorted(table.headings, key=lambda line: line not in table.comments)[::-1]
    aligned = (_column_names(table, line) for line in lowest_first)
    if names := next((names for names in aligned if all(headings.best_columns(names))), None):
        pair = _named_columns(table, names)
        taken = found.position_columns(table.name, [k + 1 for k in pair], [names[k] for k in pair])
    else:
        line = next((line for line in lowest_first if _is_heading(table, line)), "")
        names = _column_names(table, line) if line else []
        pair = _unnamed_columns(table, names)
        names = [] if line in table.comments else names
        taken = found.position_columns(table.name, [k + 1 for k in pair], [])
    values, typed = table.numbers(pair)
    units = []
    for axis, column, cells in zip("yx", pair, typed, strict=True):
        name = names[column] if names else ""
        unit = _typed_unit(table.name, cells) or unit_in(name) or _row_unit(table, pair, column)
        # No title overrules "x (steps)".
        if not unit and not re.search(r"[(\[](?!fast|slow|row|col)", name):
            unit = headings.unit_in_titles(table.headings, axis)
        units.append(unit)
    return _table(table.name, values, units, taken)


def _is_heading(table: Table, line: str) -> bool:
    """Whether a line that does not name both axes is more than a title with as many words."""
    is_parted = len(table.cells(line)) > 1 or line in table.comments
    return is_parted and ": " not in line and bool(_column_names(table, line))


def _row_unit(table: Table, pair: list[int], column: int) -> Unit:
    """The unit in a heading that has nothing but units for the axes, as in "nm, nm"."""
    for cells in map(table.cells, reversed(table.headings)):
        row = dict(zip(sorted(pair), cells, strict=True) if len(cells) == 2 else enumerate(cells))
        if set(pair) <= row.keys() and all(length_unit(row[k]) or not row[k] for k in pair):
            return length_unit(row[column])
    return None


def _column_names(table: Table, line: str) -> list[str]:
    """One name a column, or none if the line is no heading."""
    filled = [k for k, cell in enumerate(next(table.rows())) if cell]
    width = max(filled + table.numeric_columns) + 1
    cells = table.cells(line)
    words, shorter = headings.names_in(line)
    is_parted = table.delimiter != " " or '"' in line
    if is_parted and len(cells) >= width:
        return cells
    partings = (cells, words, shorter) if is_parted else (words, shorter)
    for names in partings:
        if len(names) == width or (len(names) == width - 1 > 1 and _has_row_labels(table)):
            return [""] * (width - len(names)) + names
    if is_parted and len(cells) > max(table.numeric_columns, default=0):
        return cells
    # The words do not match the columns. If they list the axes, they still give their order.
    pair = named_pair(shorter)
    if not pair or abs(pair[0] - pair[1]) > 1 or re.search(r"[xy]\W*\d", line.lower()):
        return []
    ordered = dict(zip(_unnamed_columns(table, []), sorted(pair), strict=True))
    return [shorter[ordered[k]] if k in ordered else "" for k in range(width)]


def _has_row_labels(table: Table) -> bool:
    """Names, or numbers in order, or a shuffled count. R and pandas give them no heading."""
    labels = [row[0] for row in table.rows()]
    if not all(map(_is_whole, labels)):
        return not is_number(labels[0])
    numbers = np.array(labels, float)
    return set(np.sign(np.diff(numbers))) in ({1}, {-1}) or _is_counter(np.sort(numbers))


def _named_columns(table: Table, names: list[str]) -> list[int]:
    y, x = headings.best_columns(names)
    if len(y + x) > 2:
        raise InputError(
            f"{table.name} has several columns that could be the positions: "
            f"{', '.join(names[k] for k in sorted(y + x))}. Head two of them with just x and y."
        )
    return y + x


def _unnamed_columns(table: Table, names: list[str]) -> list[int]:
    for name, axis in zip(names, headings.axes_of(names), strict=True):
        if axis and axis in name.lower():
            raise InputError(
                f"{table.name} has the column '{name}', but none for {'xy'.replace(axis, '')}. "
                "Positions need two columns, headed x and y."
            )
    columns = table.numeric_columns
    if names and not any(map(is_number, " ".join(names).split())):
        columns = [k for k in columns if not headings.is_no_coordinate(names[k])]
    if len(columns) > 2 and names[:1] == [""]:
        columns = [k for k in columns if k]
    values = table.numbers(columns)[0]
    pair = _unnamed_pair(table.name, values)
    for one, other in (pair, pair[::-1]):
        if len(values) > 2 and _is_counter(values[:, one]) and len(set(values[:, other])) > 1:
            raise InputError(
                f"Column {columns[one] + 1} of {table.name} counts the rows, which leaves one "
                "column of positions. If it is a coordinate, head the columns with x and y."
            )
    return [columns[k] for k in pair]


def _is_counter(column: NDArray) -> bool:
    return float(column[0]).is_integer() and bool(np.all(np.diff(column) == 1))


def _is_no_position(column: NDArray) -> bool:
    return bool(np.all(column == column[0])) or _is_counter(column)


def _unnamed_pair(name: str, values: NDArray) -> list[int]:
    """The two columns left without a leading counter, and trailing counters and constants."""
    columns = list(range(values.shape[1]))
    if len(columns) > 2 and _is_counter(values[:, 0]):
        columns.pop(0)
    while len(columns) > 2 and _is_no_position(values[:, columns[-1]]):
        columns.pop()
    if len(columns) != 2:
        raise InputError(
            f"{name} has {counted(values.shape[1], 'column')} that could be positions, and does "
            "not say which are y and x. Keep two, y then x, or head them with x and y."
        )
    return columns


def _typed_unit(name: str, typed: set[str]) -> Unit:
    units = set(map(length_unit, typed))
    if len(units) > 1 or None in units:
        raise InputError(
            f"{name} has numbers followed by {' and '.join(sorted(typed))} in one column. "
            "Use one unit of length, or px."
        )
    return units.pop() if units else None


def _table(name: str, values: NDArray, units: Sequence[Unit], *findings: Finding) -> PositionTable:
    """The table is in the unit of y. A unit that only one column states holds for both."""
    values = values.astype(float)
    y_unit, x_unit = units[0] or units[1], units[1] or units[0]
    if isinstance(y_unit, float) and isinstance(x_unit, float):
        values[:, 1] *= x_unit / y_unit
    elif y_unit != x_unit:
        raise InputError(f"{name} has one axis in pixels and one in a length. Use one unit.")
    return PositionTable(values, y_unit, findings)
