"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import io
import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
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
_WITH_COMMA = re.compile(r"(?<!\S)[-+]?[\d.']*\d,\d+(e[-+]?\d+)?[^\s,\d]*(?!\S)", re.IGNORECASE)
_SAMPLED_LINES = 400


@dataclass(frozen=True)
class Table:
    """Rows are kept as lines, and split as they are needed: cells take many times their size."""

    name: str
    headings: list[str]
    """Every line above the numbers, comments too, without their marks."""
    comments: list[str]
    lines: list[str]
    line_numbers: NDArray[np.intp]
    delimiter: str

    def rows(self) -> Iterator[list[str]]:
        return map(self.cells, self.lines)

    @cached_property
    def numeric_columns(self) -> list[int]:
        """The columns in which most of the first rows have a number."""
        sample = list(itertools.islice(self.rows(), _SAMPLED_LINES))
        counts = Counter(k for row in sample for k, cell in enumerate(row) if is_number(cell))
        return sorted(column for column, count in counts.items() if 2 * count > len(sample))

    def cells(self, line: str) -> list[str]:
        return _cells(line, self.delimiter)

    def numbers(self, columns: list[int]) -> tuple[NDArray[np.float64], list[set[str]]]:
        """The values in these columns, and for each the units that were typed after them."""
        texts, widths = io.StringIO(), Counter[int]()
        units: list[set[str]] = [set() for _ in columns]
        for row, line in zip(self.rows(), self.line_numbers, strict=True):
            widths[len(row)] += 1
            for column, typed in zip(columns, units, strict=True):
                number, unit = self._match(row, line, column).groups()
                texts.write(f"{number}\n")
                if unit:
                    typed.add(unit)
        self._check_widths(widths)

        def written() -> Iterator[str]:
            texts.seek(0)
            return map(str.strip, texts)

        decimal = self._decimal_mark(written)
        lines = (line for line in self.line_numbers for _ in columns)
        values = map(self._value, written(), itertools.repeat(decimal), lines)
        return np.fromiter(values, float).reshape(len(self.lines), len(columns)), units

    def _check_widths(self, widths: Counter[int]) -> None:
        """Decimal commas between commas tear numbers in two, and the halves look like numbers."""
        usual = widths.most_common(1)[0][0]
        most = max([usual, *(len(self.cells(line)) for line in self.headings)])
        if self.delimiter != "," or max(widths) <= most:
            return
        for row, line in zip(self.rows(), self.line_numbers, strict=True):
            if any(map(is_number, row[most:])):
                raise InputError(
                    f"{self.name}, line {line}, has {len(row)} columns where the others have "
                    f"{usual}. If it has decimal commas, part the columns with semicolons."
                )

    def _decimal_mark(self, numbers: Callable[[], Iterator[str]]) -> str:
        """Only a number that cannot be grouped in thousands, unlike 1,250, shows the mark."""
        votes = Counter(filter(None, map(numerals.decimal_mark, numbers())))
        if votes:
            return votes.most_common(1)[0][0]
        marked = {number for number in numbers() if re.search("[.,]", number)}
        marks = {mark for mark in ".," if any(mark in number for number in marked)}
        # What writes the decimals of 1.250 in full would not write 625 with none.
        is_bare = any(number not in marked for number in numbers())
        is_grouped = is_bare and any(number.endswith("0") for number in marked)
        if marks <= {"."} and not (is_grouped and self.delimiter in ";\t"):
            return "."
        if marks == {","} and (not is_bare or (self.delimiter == ";" and not is_grouped)):
            return ","
        raise InputError(
            f"{self.name} has '{min(marked)}', whose mark may stand for decimals or thousands. "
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
    lines = _lines(path)
    delimiter = _delimiter(lines)

    def cells(k: int) -> list[str]:
        return _cells(lines[k], delimiter)

    # Lines with numbers in the same columns share one tuple.
    known: dict[tuple[int, ...], tuple[int, ...]] = {}
    found = (_numbers_in(line, _cells(line, delimiter)) for line in lines)
    kinds = [known.setdefault(columns, columns) for columns in found]
    counts = Counter(len(columns) for columns in kinds if len(columns) > 1)
    if not counts:
        raise InputError(f"{path} holds no rows of two or more numbers. Is it the right file?")
    # A title may hold numbers, but not in the same columns as most rows.
    usual = counts.most_common(1)[0][0]
    first = kinds.index(Counter(each for each in kinds if len(each) == usual).most_common(1)[0][0])
    while first and kinds[first - 1] and _is_damaged_row(cells(first - 1), cells(first)):
        first -= 1
    last = next(
        k
        for k in reversed(range(len(lines)))
        if kinds[k] and not _is_footer(cells(k), cells(first))
    )
    above = {tuple(cells(k)) for k in range(first)}

    def is_row(k: int) -> bool:
        """Text that repeats no heading is kept, to be reported."""
        return any(cells(k)) and not _COMMENT.match(lines[k]) and tuple(cells(k)) not in above

    kept = np.fromiter((k for k in range(first, last + 1) if kinds[k] or is_row(k)), np.intp)
    headings = [_uncommented(lines[k]) for k in range(first) if any(cells(k))]
    comments = [_uncommented(line) for line in lines[:first] if _COMMENT.match(line)]
    return Table(str(path), headings, comments, [lines[k] for k in kept], kept + 1, delimiter)


def _lines(path: str | os.PathLike[str]) -> list[str]:
    text = re.sub("[“”]", '"', numerals.plain(read_text(path)))
    return re.sub(r'(?<![^,;\t\n])"[^"]*"(?![^,;\t\n])', _on_one_line, text).split("\n")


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


def _numbers_in(line: str, cells: list[str]) -> tuple[int, ...]:
    """The columns in which a line holds numbers. Those of pandas' heading ",0,1" do not count."""
    is_numbered = len(cells) > 2 and cells[1:] == [str(k) for k in range(len(cells) - 1)]
    if _COMMENT.match(line) or (is_numbered and cells[0] in ("", "Unnamed: 0")):
        return ()
    return _kinds(cells)


def _delimiter(lines: list[str]) -> str:
    """The one that makes the most lines into the same number of numbers; commas last but blanks.

    "1,5 2,5" splits at commas too, but that would tear the two numbers that blanks set off.
    """
    filled = [line for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // _SAMPLED_LINES)]

    def agreeing(delimiter: str) -> int:
        counts: Counter[int] = Counter()
        for line in sample:
            cells = _cells(line, delimiter)
            is_torn = delimiter == "," and len(_WITH_COMMA.findall(line)) > 1
            if (count := len(_numbers_in(line, cells))) > 1 and not is_torn:
                counts[count] += 1
        return max(counts.values(), default=0)

    scores = [agreeing(delimiter) for delimiter in _DELIMITERS]
    return next(
        d for d, score in zip(_DELIMITERS, scores, strict=True) if score >= 0.8 * max(scores)
    )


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
