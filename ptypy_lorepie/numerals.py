"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

import math
import re
import unicodedata

from .errors import InputError

NUMBER = r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][-+]?\d+)?"

_PUNCTUATION = str.maketrans({"−": "-", "–": "-", "\u2019": "'", "\u02bc": "'", "\u200b": None})


class AmbiguousNumber(InputError):
    """Its two readings differ by a factor of 1000."""


def ambiguous(name: str, value: object) -> AmbiguousNumber:
    text = str(value)
    decimal = re.sub(r"\.?0*(?=\D*$)", "", text.replace(",", "."), count=1)
    return AmbiguousNumber(
        f"{name} '{text}' is ambiguous: the {'comma' if ',' in text else 'point'} may mark "
        f"decimals or thousands. Write {decimal} or {re.sub('[.,]', '', text)}.".lstrip()
    )


def plain(text: object) -> str:
    """The text with ASCII for thin spaces, typographic minus signs and the like."""
    return unicodedata.normalize("NFKC", str(text)).translate(_PUNCTUATION)


def may_be_thousands(number: str, marks: str = ".,") -> bool:
    """This is true of 1,250 and 300.000, but not of 0,125, 1,25 or 1250,125."""
    return re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{marks}]\d{{3}}", number.strip()) is not None


def decimal_mark(number: str) -> str | None:
    """The mark that this number shows to be the decimal one, if it does."""
    marks = re.findall(r"[.,]", number)
    if not marks or may_be_thousands(number):
        return None
    return ".,".replace(marks[-1], "") if marks.count(marks[-1]) > 1 else marks[-1]


def to_float(number: str, decimal: str) -> float:
    """The number is NaN unless every mark but the decimal one sets off three digits."""
    number = number.strip().lower()
    group = r"[,' ]" if decimal == "." else r"[.' ]"
    if whole := re.match(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+(?=$|[{decimal}])", number):
        number = re.sub(group, "", whole[0]) + number[whole.end() :]
    elif re.search(group, number):
        return math.nan
    try:
        return float(number.replace(decimal, ".").replace("d", "e"))
    except ValueError:
        return math.nan


def read(number: str, name: str, value: object) -> float:
    """The number in one setting's `value`, or NaN. No other number shows what its comma means."""
    if may_be_thousands(number, ","):
        raise ambiguous(name, value)
    return to_float(number, decimal_mark(number) or ".")
