"""Whatever a run has to say, as data, and the words for it.

Each kind of finding is a function in one of this folder's modules, which takes values and words
them for the host that runs. Other code goes by a finding's `code` and `values`, never by its words.
"""

from .finding import (
    Finding,
    carried,
    codes,
    counted,
    fault,
    from_json,
    kept_on_error,
    note,
    to_json,
    warning,
)
from .hosts import flag, flags, listed

__all__ = [
    "Finding",
    "carried",
    "codes",
    "counted",
    "fault",
    "flag",
    "flags",
    "from_json",
    "kept_on_error",
    "listed",
    "note",
    "to_json",
    "warning",
]
