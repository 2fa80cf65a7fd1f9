"""A run is known by what its user gave: the settings, the frames and the other files.

What is cleaned or measured changes whenever a method improves, so it never stands in the way of
a later version.
"""

import math
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cleaning.store import as_held
from ..model.packed import Stack
from ..parallel.pool import WorkerPool
from ..readers import FrameSource, files_read
from ..settings import Settings
from ..settings.schema import FILES, OPTIONS
from ..settings.values import Findable, Quantity
from . import record

_SAMPLE_PIXELS, _SAMPLE_RUNS = 2**22, 8
"""Of a larger scan, only so much is read again, in a few runs of frames along its length."""
_BLOCK_BYTES = 2**20
_CLEANING = ("readers", "cleaning", "preparation")


def of_settings(settings: Settings, pool: WorkerPool) -> dict[str, Any]:
    """Those that differ from the defaults, so that a new setting or default changes nothing."""
    usual = _defaults(settings.method)
    given = record.keywords(settings, pool)
    known = {name: value for name, value in given.items() if value != usual.get(name)}
    known.pop("checkpoint_every", None)
    # Files may move between two runs, so they are known by their content, not by their path.
    files = {name: "given" for name in FILES if name in known}
    return known | files | {"method": settings.method, "ranks": pool.size}


def of_data(source: FrameSource, settings: Settings) -> dict[str, Any]:
    """The frames as they are stored, what their file states, and the content of the other files."""
    (rows, columns), count, header = source.frame_shape, source.count, source.header
    length = max(_SAMPLE_PIXELS // (_SAMPLE_RUNS * rows * columns), 1)
    firsts = np.arange(_SAMPLE_RUNS) * count // _SAMPLE_RUNS
    runs = [range(a, min(a + length, b)) for a, b in zip(firsts, [*firsts[1:], count], strict=True)]
    given = {name: settings.value(name) for name in FILES}
    return {
        "frames": f"{count} of {rows} x {columns} pixels",
        # As floats, since a reader may come to choose another type.
        "counts": checksum(source.read(run).astype(np.float32) for run in runs),
        "stated": header.geometry.known(),
        "positions": checksum(
            [] if header.positions is None else [header.positions.astype(np.float32)]
        ),
        "given": {name: content(value) for name, value in given.items() if value is not None},
    }


def of_cleaned(frames: Stack, pool: WorkerPool) -> dict[str, int]:
    """Every count in use. It can be compared only with what the same code has cleaned."""
    package = Path(__file__).parents[1]
    files = sorted(path for folder in _CLEANING for path in (package / folder).rglob("*.py"))
    return {
        "code": zlib.crc32(b"".join(path.read_bytes() for path in files)),
        "counts": of_all_ranks(as_held(frames), pool),
    }


def of_all_ranks(arrays: Iterable[NDArray], pool: WorkerPool) -> int:
    return checksum([np.array(pool.gather(checksum(arrays)))])


def checksum(arrays: Iterable[NDArray]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def content(given: Path | NDArray) -> int:
    """The checksum of an array or a file that the user gave."""
    if isinstance(given, np.ndarray):
        return checksum([given])
    # What follows a colon chooses among a file's arrays.
    total = zlib.crc32(os.fsencode(given.name.partition(":")[2]))
    for path in sorted(files_read(given)):
        with suppress(OSError), path.open("rb") as file:  # Its reader will say what is wrong.
            while block := file.read(_BLOCK_BYTES):
                total = zlib.crc32(block, total)
    return total


def settings_differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    usual = _defaults(then.get("method", Settings.method))
    then, now = usual | then, usual | now
    names = [name for name in (*OPTIONS, "ranks") if not _same(name, then.get(name), now.get(name))]
    # Another method brings other defaults, which would only bury the cause.
    names = ["method"] if "method" in names else names
    return [
        f"{name} was {then.get(name, 'not given')} and is now {now.get(name, 'not given')}"
        for name in names
    ]


def _defaults(method: str) -> dict[str, Any]:
    return Settings(method=method).for_method().to_user()


def _same(name: str, then: Any, now: Any) -> bool:
    parse = OPTIONS[name].parse if name in OPTIONS else None
    if then == now or not (parse and (isinstance(parse, Quantity | Findable) or name == "step")):
        return bool(then == now)
    # Version 0.2.0 stored a thickness in metres.
    first, second = (parse(each, name) if isinstance(each, str) else each for each in (then, now))
    if not all(isinstance(each, float | tuple) for each in (first, second)):
        return False
    # "3.25um" and "3250nm" differ in the last bit.
    return np.allclose(first, second, rtol=1e-14, atol=0)


def data_differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    if then["frames"] != now["frames"]:
        return [f"the data's frames were {then['frames']} and are now {now['frames']}"]
    if then["counts"] != now["counts"]:
        return ["the data's frames hold other counts"]
    if then["positions"] != now["positions"]:
        return ["the data's positions have changed"]
    changed = [name for name, value in now["given"].items() if then["given"].get(name) != value]
    differences = [f"the content of --{name.replace('_', '-')} has changed" for name in changed]
    # A reader may learn to read more of a file.
    for name in sorted(then["stated"].keys() & now["stated"].keys()):
        before, after = then["stated"][name], now["stated"][name]
        if not math.isclose(before, after, rel_tol=1e-9):
            differences.append(f"the data's {name} was {before:.6g} and is now {after:.6g} (SI)")
    return differences
