"""A fluence as users write it, such as "22.8e/A2"."""

import re
import unicodedata
from contextlib import suppress

from .. import units
from ..errors import InputError

_PER_AREA = re.compile(r"(.+?)\s*(?:e[-−]?)?\s*/\s*([^\W\d]+)(?:\^|\*\*)?2")


def parse_fluence(value: object) -> float:
    """Electrons per square metre."""
    match = _PER_AREA.fullmatch(unicodedata.normalize("NFKC", str(value)).strip())
    with suppress(ValueError):
        if match and 0 < float(match[1]) < float("inf"):
            return float(match[1]) / units.parse(f"1{match[2]}", "length", "fluence") ** 2
    raise InputError(
        f"fluence '{value}' is not a positive count per area. Write it like 22.8e/A2 or 2280e/nm2."
    )
