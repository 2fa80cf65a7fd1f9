"""What the headings of a table say: which columns are y and x, and in which unit."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from ..units import unit_of

Unit = float | Literal["px"] | None

_AXES = {
    **dict.fromkeys(("y", "yy", "row", "rows", "vertical", "vert", "ver", "slow"), "y"),
    **dict.fromkeys(("x", "xx", "col", "cols", "column", "columns", "fast"), "x"),
    **dict.fromkeys(("horizontal", "horiz", "horz", "hor"), "x"),
}
_ONLY_IN_PAIRS = (("v", "h"), ("v", "u"))
"""Each pair names y and x."""
_PLACE = r"(?:pos(?:ition)?s?|coord(?:inate)?s?|scan|probe|beam|stage|sample|sam|in)"
_AXIS = re.compile(rf"(?:{_PLACE}|r|p)?({'|'.join(_AXES)}){_PLACE}?")
_OTHER = re.compile(
    r"frames?|index|idx|id|n|no|nr|number|count(er|s)?|unnamed|t|time(stamp)?|intensity|z"
)
# "x step 3 nm", "x: 1", "5 x 6 points" and "x is fast" name no column, but "x 1" does.
_PROSE = re.compile(r"^\d+\s|([=:]\s*|\s(?![012]$))\d[\d.]*\s*[a-wμå]*$|\d ?x ?\d|\bis\b", re.I)
_WORD = re.compile(r"[(\[][^)\]]*[)\]]|[^\s,;|(\[\"']+")

# A title gives a unit as a subject, some filler, and the unit after its lead-in.
_POSITIONS = (
    r"(?:^|probe |scan )(?:position|points|grid)\b"
    r"|(?<!\bz )(?<!focus )(?<!detector )\b(?:positions|coordinates)"
)
_FILLER = r"(?:\W|\b(?:[xy]|and|are|given|in|units?|of|for|the|probe|scan(?: \d+)?)\b)*"
_LEAD_IN = r"(?:\b(?:in|units?|of)\b|[(\[:=/])\W*"
# The letter A is a unit only at the line's end, since it is also a word.
_UNIT_WORD = r"([^\W\d_]{2,}|[må]|a(?=\W*$))\b"
# "x (nm): 3" is a value, and "x in nm/s" a speed.
_NO_VALUE_FOLLOWS = r"(?![)\] :=-]*\d|/)"
# With no subject, as in "Units: A", "All in nm" or "Scan 3, in um", nothing else may be said.
_OPENING = r"^(?:(?:\w+ )?scan(?: \d+)? ?[,;(] ?|all |values |lengths )*(?=units?\b|in\b)"
_BARE_UNIT = re.compile(_OPENING + _FILLER + _LEAD_IN + _UNIT_WORD + r"(?:[,;]|\W*$)")


def length_unit(text: str) -> Unit:
    kind, size = unit_of(text) or (None, None)
    return "px" if kind == "pixel" else size if kind == "length" else None


def _words(name: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[XY]|[A-Z][a-z])", " ", name).lower().replace("x-ray", "")
    return re.findall(r"[^\s\d_.,:;/#(){}\[\]\"'-]+", parted)


def unit_in(name: str) -> Unit:
    """The unit in "x (nm)", "x_nm" or "x / nm", but not in "x (10 nm)"."""
    if re.search(r"[(\[].*\d|/\s*\d", name):
        return None
    words = _words(name)[1:]
    likely = words[-1:] + [word for word in words if len(word) > 1]
    return next(filter(None, map(length_unit, likely)), None)


def _stem(name: str) -> list[str]:
    """The words of a name without its unit."""
    return [word for k, word in enumerate(_words(name)) if not (k and length_unit(word))]


def axes_of(names: Sequence[str]) -> list[str | None]:
    """Each name's axis: by a twin, as "dx" has in "dy", or by a word, as in "Stage Y"."""
    stems = {"".join(_stem(name)) for name in names}

    def axis(name: str) -> str | None:
        words = _stem(name)
        stem = "".join(words)
        twinned = {
            letter
            for k, letter in enumerate(stem)
            if letter in "xy" and stem[:k] + "xy".replace(letter, "") + stem[k + 1 :] in stems
        }
        meant = {_AXES[match[1]] for word in words if (match := _AXIS.fullmatch(word))}
        paired = {"yx"[p.index(stem)] for p in _ONLY_IN_PAIRS if stem in p and stems >= set(p)}
        found = twinned or {"x", "y"} & set(words) or meant or paired
        return found.pop() if len(found) == 1 and not _PROSE.search(name) else None

    return list(map(axis, names))


def best_columns(names: Sequence[str]) -> list[list[int]]:
    """The columns with the best claim to be y, and those to be x.

    "x" or "pos_x" outranks "dx" or "x_error", and these outrank "column". Then a length outranks
    pixels, these outrank no unit, and a short name outranks a long one.
    """

    def rank(name: str, axis: str) -> tuple[int, ...]:
        stem, unit = "".join(_stem(name)), unit_in(name)
        is_plain = re.fullmatch(rf"{_PLACE}*{axis}{_PLACE}*", stem) is not None
        return is_plain, axis in stem, isinstance(unit, float), unit == "px", -len(_stem(name))

    best, axes = [], axes_of(names)
    for axis in "yx":
        ranks = {k: rank(name, axis) for k, name in enumerate(names) if axes[k] == axis}
        best.append([column for column in ranks if ranks[column] == max(ranks.values())])
    return best


def named_pair(names: Sequence[str]) -> list[int]:
    """The columns of y and x, or none."""
    y, x = best_columns(names)
    return y + x if len(y) == len(x) == 1 else []


def is_no_coordinate(name: str) -> bool:
    """Whether this heads a counter, a time, an intensity or z."""
    return any(map(_OTHER.fullmatch, _stem(name)[:1]))


def names_in(line: str) -> list[list[str]]:
    """The ways to part a line at blanks, each unit with its name: "Beam X (nm) Beam Y (nm)".

    First each word is a name. Then those are left out that only go with one.
    """
    names: list[str] = []
    for word in _WORD.findall(re.sub(r"\(([xy]\W+[xy])\)", r" \1 ", line, flags=re.IGNORECASE)):
        is_unit = length_unit(word) and len(word) > 1 and not (word == "px" and "py" in line)
        if names and (
            word[0] in "([/" or word == "in" or is_unit or names[-1].endswith((" in", "/"))
        ):
            names[-1] += f" {word}"
        else:
            names.append(word)
    shorter: list[str] = []
    counts = Counter(name.partition(" ")[0] for name in names)
    for name in names:
        word, _, unit = name.partition(" ")
        is_filler = counts[word] > 1 or re.fullmatch(rf"{_PLACE}|and|.*:", word.lower())
        if not is_filler or word.lower() in ("x", "y"):
            shorter.append(name)
        elif shorter:
            shorter[-1] += f" {unit}"
    return [names, [name.strip() for name in shorter]]


def unit_in_titles(lines: Sequence[str], axis: str) -> Unit:
    """The unit in "Positions in nm", "x and y (um)" or "Units: A", but in no other quantity's."""
    titles = [line.strip("\"' ,;\t").lower().replace("_", " ") for line in lines]
    subject = rf"(?:{_POSITIONS}|(?:^|[,;] *|and ){axis}\b)"
    with_subject = re.compile(subject + _FILLER + _LEAD_IN + _UNIT_WORD + _NO_VALUE_FOLLOWS)
    words = [word for title in titles for word in with_subject.findall(title)]
    if not words:
        words = [word for title in titles for word in _BARE_UNIT.findall(title)]
    units = set(filter(None, map(length_unit, words)))
    return units.pop() if len(units) == 1 else None
