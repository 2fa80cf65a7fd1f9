"""scans.csv: a row for each scan, for a script or a spreadsheet."""

import csv
import io
import math
from collections.abc import Callable, Iterable
from datetime import datetime

from .outcome import Outcome

_STARTS_A_FORMULA = ("=", "+", "-", "@")


def _number(value: float | None, unit: float = 1.0) -> str:
    return f"{value / unit:.6g}" if value is not None and math.isfinite(value) else ""


def _text(words: str) -> str:
    """With an apostrophe before what a spreadsheet would run."""
    return f"'{words}" if words.lstrip().startswith(_STARTS_A_FORMULA) else words


_COLUMNS: dict[str, Callable[[Outcome], str]] = {
    "name": lambda scan: _text(scan.name),
    "status": lambda scan: scan.status,
    "score": lambda scan: _number(scan.score),
    "resolution_A": lambda scan: _number(scan.resolution, 1e-10),
    "defocus_nm": lambda scan: _number(scan.defocus, 1e-9),
    "drift_A": lambda scan: _number(scan.drift, 1e-10),
    "counts_per_frame": lambda scan: _number(scan.counts),
    "findings": lambda scan: _text(" | ".join(each.message for each in scan.findings)),
    "codes": lambda scan: " ".join(each.code for each in scan.findings),
    "resolution_error_A": lambda scan: _number(scan.resolution_error, 1e-10),
    "thickness_nm": lambda scan: _number(scan.thickness, 1e-9),
    "energy_keV": lambda scan: _number(scan.energy_ev, 1e3),
    "pixel_size_A": lambda scan: _number(scan.pixel_size, 1e-10),
    "recorded": lambda scan: datetime.fromtimestamp(scan.recorded).isoformat(" ", "seconds"),
    "seconds": lambda scan: f"{scan.seconds:.1f}",
    "file": lambda scan: _text(scan.data),
}


def text(outcomes: Iterable[Outcome]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(_COLUMNS)
    writer.writerows([cell(each) for cell in _COLUMNS.values()] for each in outcomes)
    return buffer.getvalue()
