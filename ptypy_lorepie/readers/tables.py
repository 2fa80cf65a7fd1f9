"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import math
import os
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .. import numerals
from ..errors import InputError
from ..reading import read_text

_DELIMITERS = ("\t", ";", "|", ",", " ")
_FAULT = r"#[A-Z/0]+[!?]|#N/A"  # What a spreadsheet leaves in a cell that it could not work out.
_COMMENT = re.compile(rf"\s*(?!{_FAULT})(#+|%+|//|!)\s*")
_MISSING = re.compile(rf"{_FAULT}|n/?a|null|none|[-?]*|.*\d.*", re.IGNORECASE)
_NUMBER = re.compile(rf"({numerals.NUMBER})\s*([a-zåμ]{{1,2}}|pixels?)?", re.IGNORECASE)
_SAMPLED_LINES = 400


@dataclass(frozen=True)
class Table:
    name: str
    headings: list[str]
    """Every line above the numbers, comments too, without their marks."""
    comments: list[str]
    rows: list[list[str]]
    line_numbers: list[int]
    delimiter: str

    @cached_property
    def numeric_columns(self) -> list[int]:
        """The columns in which most of the first rows have a number."""
        sample = self.rows[:_SAMPLED_LINES]
        counts = Counter(k for row in sample for k, cell in enumerate(row) if is_number(cell))
        return sorted(column for column, count in counts.items() if 2 * count > len(sample))

    def cells(self, heading: str) -> list[str]:
        return _cells(heading, self.delimiter)

    def numbers(self, columns: list[int]) -> tuple[NDArray[np.float64], list[set[str]]]:
        """The values in these columns, and for each the units that were typed after them."""
        cells = [
            [self._match(row, line, column) for column in columns]
            for row, line in zip(self.rows, self.line_numbers, strict=True)
        ]
        self._check_widths()
        decimal = self._decimal_mark([cell[1].strip() for row in cells for cell in row])
        values = np.array(
            [
                [self._value(cell[1].strip(), decimal, line) for cell in row]
                for row, line in zip(cells, self.line_numbers, strict=True)
            ]
        )
        return values, [{row[k][2] for row in cells if row[k][2]} for k in range(len(columns))]

    def _check_widths(self) -> None:
        """Decimal commas between commas tear numbers in two, and the halves look like numbers."""
        usual = Counter(map(len, self.rows)).most_common(1)[0][0]
        named = max((len(self.cells(line)) for line in self.headings), default=0)
        for row, line in zip(self.rows, self.line_numbers, strict=True):
            if self.delimiter == "," and any(map(is_number, row[max(usual, named) :])):
                raise InputError(
                    f"{self.name}, line {line}, has {len(row)} columns where the others have "
                    f"{usual}. If it has decimal commas, part the columns with semicolons."
                )

    def _decimal_mark(self, numbers: list[str]) -> str:
        """Only a number that cannot be grouped in thousands, unlike 1,250, shows the mark."""
        votes = Counter(filter(None, map(numerals.decimal_mark, numbers)))
        if votes:
            return votes.most_common(1)[0][0]
        marked = [number for number in numbers if re.search("[.,]", number)]
        marks = {mark for mark in ".," if any(mark in number for number in marked)}
        # What writes the decimals of 1.250 in full would not write 625 with none.
        is_bare = len(marked) < len(numbers)
        is_grouped = is_bare and any(number.endswith("0") for number in marked)
        if marks <= {"."} and not (is_grouped and self.delimiter in ";\t"):
            return "."
        if marks == {","} and (not is_bare or (self.delimiter == ";" and not is_grouped)):
            return ","
        raise InputError(
            f"{self.name} has '{marked[0]}', whose mark may stand for decimals or thousands. "
            "Save it with decimal points, and without thousands separators."
        )

    def _match(self, row: list[str], line: int, column: int) -> re.Match[str]:
        cell = row[column] if column < len(row) else ""
        if match := _NUMBER.fullmatch(cell):
            return match
        found = f"'{cell[:40]}' is not a number" if cell else "a number is missing"
        raise InputError(
            f"{self.name}, line {line}, column {column + 1}: {found}. Mend or delete that line."
        )

    def _value(self, text: str, decimal: str, line: int) -> float:
        if math.isnan(value := numerals.to_float(text, decimal)):
            raise InputError(
                f"{self.name}, line {line}: '{text}' is not a number with '{decimal}' as its "
                "decimal mark, as the others are. Use one mark throughout."
            )
        return value


def is_number(cell: str) -> bool:
    """NaN counts: a row of them is a fault to report, and not a title to pass over."""
    return _NUMBER.fullmatch(cell) is not None or cell.lower().lstrip("+-") in ("nan", "inf")


def read_table(path: str | os.PathLike[str]) -> Table:
    """The block of numbers in a file, without titles, blank lines, comments and footers."""
    text = re.sub("[“”]", '"', numerals.plain(read_text(path)))
    lines = re.sub(r'(?<![^,;\t\n])"[^"]*"(?![^,;\t\n])', _on_one_line, text).split("\n")
    delimiter = _delimiter(lines)
    split = [_cells(line, delimiter) for line in lines]
    counts = [_count(line, cells) for line, cells in zip(lines, split, strict=True)]
    usual = Counter(count for count in counts if count > 1).most_common(1)
    if not usual:
        raise InputError(f"{path} holds no rows of two or more numbers. Is it the right file?")
    first = _first_row(split, counts, usual[0][0])
    last = max(
        k for k, cells in enumerate(split) if counts[k] and not _is_footer(cells, split[first])
    )
    headings = [_uncommented(lines[k]) for k in range(first) if any(split[k])]
    kept = [
        k
        for k in range(first, last + 1)
        if any(split[k])
        and not _COMMENT.match(lines[k])
        and (counts[k] or split[k] not in split[:first])
    ]
    comments = [_uncommented(line) for line in lines[:first] if _COMMENT.match(line)]
    rows = [split[k] for k in kept]
    return Table(str(path), headings, comments, rows, [k + 1 for k in kept], delimiter)


def _on_one_line(quoted: re.Match[str]) -> str:
    return quoted[0].replace("\n", " ")


def _uncommented(line: str) -> str:
    comment = _COMMENT.match(line)
    return line[comment.end() :] if comment else line


def _cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r" #(?![,;\t]).*", "", _uncommented(line))
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().lstrip("=").strip("\"' ") for cell in cells]


def _count(line: str, cells: list[str]) -> int:
    """How many numbers a line holds. Those of pandas' heading ",0,1" do not count."""
    is_numbered = len(cells) > 2 and cells[1:] == [str(k) for k in range(len(cells) - 1)]
    if _COMMENT.match(line) or (is_numbered and cells[0] in ("", "Unnamed: 0")):
        return 0
    return sum(map(is_number, cells))


def _delimiter(lines: list[str]) -> str:
    """The one that makes the most lines into the same number of numbers; commas last but blanks.

    "1,5 2,5" splits at commas too, but then a blank is left inside a cell.
    """
    filled = [line for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // _SAMPLED_LINES)]

    def agreeing(delimiter: str) -> int:
        counts: Counter[int] = Counter()
        for line in sample:
            cells = _cells(line, delimiter)
            is_torn = delimiter == "," and re.fullmatch(r"\s*(\S+,\d\S*\s+)+\S+,\d\S*\s*", line)
            if (count := _count(line, cells)) > 1 and not is_torn:
                counts[count] += 1
        return max(counts.values(), default=0)

    scores = [agreeing(delimiter) for delimiter in _DELIMITERS]
    return next(
        d for d, score in zip(_DELIMITERS, scores, strict=True) if score >= 0.8 * max(scores)
    )


def _first_row(split: list[list[str]], counts: list[int], usual: int) -> int:
    """The first row of numbers. A title may hold numbers, but not in the same columns."""
    kinds = Counter(_kinds(cells) for cells, n in zip(split, counts, strict=True) if n == usual)
    pattern = kinds.most_common(1)[0][0]
    first = next(k for k, cells in enumerate(split) if counts[k] and _kinds(cells) == pattern)
    while first and counts[first - 1] and _is_damaged_row(split[first - 1], split[first]):
        first -= 1
    return first


def _kinds(cells: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(cells) if is_number(cell))


def _is_damaged_row(cells: list[str], model: list[str]) -> bool:
    """A row with a gap or a fault is kept, to be reported: dropping it would shift the rest."""
    if len(cells) != len(model):
        return False
    numeric = [cells[column] for column in _kinds(model)]
    return is_number(numeric[0]) or all(is_number(c) or _MISSING.fullmatch(c) for c in numeric)


def _is_footer(cells: list[str], model: list[str]) -> bool:
    """A closing line that opens with a word, such as "Total", where the rows open with a number."""
    opening = next((cell for cell in cells if cell), "")
    is_word = opening[:1].isalpha() and not is_number(opening)
    return is_word and is_number(next(cell for cell in model if cell))
