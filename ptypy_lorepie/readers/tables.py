"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import os
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..reading import read_text

_DELIMITERS = ("\t", ";", "|", ",", " ")
_FAULT = r"#[A-Z/0]+[!?]|#N/A"  # What a spreadsheet leaves in a cell that it could not work out.
_COMMENT = re.compile(rf"\s*(?!{_FAULT})(#+|%+|//|!)\s*")
_MISSING = re.compile(rf"{_FAULT}|n/?a|null|none|[-?]*|.*\d.*", re.IGNORECASE)
_NUMBER = re.compile(
    r"([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][-+]?\d+)?)\s*([a-zåμ]{1,2}|pixels?)?", re.IGNORECASE
)
_PUNCTUATION = str.maketrans(
    {"−": "-", "–": "-", "\u2019": "'", "\u200b": None, "“": '"', "”": '"'}
)
_SAMPLED_LINES = 400


@dataclass(frozen=True)
class Table:
    name: str
    headings: list[list[str]]
    """The cells of every line above the numbers, and of the comments there."""
    rows: list[list[str]]
    line_numbers: list[int]
    delimiter: str

    @property
    def numeric_columns(self) -> list[int]:
        """The columns in which most of the first rows have a number."""
        sample = self.rows[:_SAMPLED_LINES]
        counts = Counter(k for row in sample for k, cell in enumerate(row) if is_number(cell))
        return sorted(column for column, count in counts.items() if 2 * count > len(sample))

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
        named = max(map(len, self.headings), default=0)
        for row, line in zip(self.rows, self.line_numbers, strict=True):
            if self.delimiter == "," and any(map(is_number, row[max(usual, named) :])):
                raise InputError(
                    f"{self.name}, line {line}, has {len(row)} columns where the others have "
                    f"{usual}. If it has decimal commas, part the columns with semicolons."
                )

    def _decimal_mark(self, numbers: list[str]) -> str:
        """Only a number that cannot be grouped in thousands, unlike 1,250, shows the mark."""
        votes: Counter[str] = Counter()
        for number in numbers:
            marks = re.findall(r"[.,]", number)
            if marks and not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{marks[-1]}]\d{{3}}", number):
                is_grouping = marks.count(marks[-1]) > 1
                votes[".,".replace(marks[-1], "") if is_grouping else marks[-1]] += 1
        if votes:
            return votes.most_common(1)[0][0]
        with_comma = [number for number in numbers if "," in number]
        if not with_comma:
            return "."
        is_mixed = any("." in number for number in numbers)
        if len(with_comma) == len(numbers) or (self.delimiter == ";" and not is_mixed):
            return ","
        raise InputError(
            f"{self.name} has '{with_comma[0]}', whose comma may mark decimals or thousands. "
            "Save it with decimal points and without thousands separators."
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
        group = r"[,' ]" if decimal == "." else r"[.' ]"
        if re.match(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+($|[{decimal}])", text):
            text = re.sub(group, "", text)
        elif re.search(group, text):
            raise InputError(
                f"{self.name}, line {line}: '{text}' does not use '{decimal}' as its decimal mark, "
                "as other numbers do. Use one mark throughout."
            )
        try:
            return float(text.lower().replace(decimal, ".").replace("d", "e"))
        except ValueError:
            raise InputError(f"{self.name}, line {line}: '{text}' is not a number.") from None


def is_number(cell: str) -> bool:
    """NaN counts: a row of them is a fault to report, and not a title to pass over."""
    return _NUMBER.fullmatch(cell) is not None or cell.lower().lstrip("+-") in ("nan", "inf")


def read_table(path: str | os.PathLike[str]) -> Table:
    """The block of numbers in a file, without titles, blank lines, comments and footers."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate(_PUNCTUATION)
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
    headings = [cells for cells in split[:first] if any(cells)]
    kept = [
        k
        for k in range(first, last + 1)
        if any(split[k])
        and not _COMMENT.match(lines[k])
        and (counts[k] or split[k] not in headings)
    ]
    return Table(str(path), headings, [split[k] for k in kept], [k + 1 for k in kept], delimiter)


def _on_one_line(quoted: re.Match[str]) -> str:
    return quoted[0].replace("\n", " ")


def _cells(line: str, delimiter: str) -> list[str]:
    if comment := _COMMENT.match(line):
        line = line[comment.end() :]
    elif " #" in line:
        line = line.partition(" #")[0]
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().lstrip("=").strip("\"' ") for cell in cells]


def _count(line: str, cells: list[str]) -> int:
    return 0 if _COMMENT.match(line) else sum(map(is_number, cells))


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
