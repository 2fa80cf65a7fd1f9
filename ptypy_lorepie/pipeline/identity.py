"""What must be unchanged for a run to continue bit for bit."""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..preparation import Experiment
from ..settings import Settings
from ..settings.schema import OPTIONS
from ..solver.crew import Crew
from . import record

# Files may move between two runs, so these are known by their content, not by their path.
_FILES = ("positions", "mask", "probe", "object")
# Another processor may measure the geometry differently in the last digits.
_SAME_GEOMETRY = 1e-6


def of_settings(settings: Settings, crew: Crew) -> dict[str, Any]:
    """Known before any frame is read."""
    known = record.keywords(settings, crew) | {"ranks": crew.size}
    known.pop("checkpoint_every", None)
    return known | {name: "given" for name in _FILES if name in known}


def of_data(experiment: Experiment, settings: Settings, crew: Crew) -> dict[str, Any]:
    """Checksums of the prepared data. Every rank calls this."""
    side = len(experiment.mean_frame)
    arrays = {
        "positions": experiment.positions,
        "mask": experiment.mask,
        "probe": experiment.probe,
        "object": experiment.start_object,
    }
    given = {name: array for name, array in arrays.items() if settings.value(name) is not None}
    return {
        "frames": f"{len(experiment.positions)} of {side} x {side} pixels",
        "counts": _checksum([np.array(crew.gather(_checksum(experiment.frames)))]),
        "given": {name: _checksum([] if a is None else [a]) for name, a in given.items()},
        "geometry": {
            name: getattr(experiment.geometry, "energy_ev" if name == "energy" else name)
            for name in experiment.geometry.origins
        },
    }


def _checksum(arrays: Iterable[NDArray]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def settings_differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def shown(settings: dict[str, Any], name: str) -> str:
        return str(settings.get(name, "not given"))

    names = [name for name in (*OPTIONS, "ranks") if not _same(name, then.get(name), now.get(name))]
    # Another method brings other defaults, which would only bury the cause.
    names = ["method"] if "method" in names else names
    return [f"{name} was {shown(then, name)} and is now {shown(now, name)}" for name in names]


def _same(name: str, then: Any, now: Any) -> bool:
    if then == now or then is None or now is None or name not in OPTIONS:
        return then == now
    # "0.3MeV" and "300keV" may differ in the last bit.
    values = (
        [OPTIONS[name].parse(value, name) for value in (then, now)] if name != "denoiser" else []
    )
    return bool(values) and isinstance(values[0], float) and math.isclose(*values, rel_tol=1e-14)


def data_differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    if then["frames"] != now["frames"]:
        return [f"the data had {then['frames']} as frames and now has {now['frames']}"]
    changed = [name for name, value in now["given"].items() if then["given"].get(name) != value]
    if then["counts"] != now["counts"] and "mask" not in changed:
        # The start probe is scaled to the counts, and so changes along with them.
        found = ["the data's frames hold other counts"]
        return found + ["the positions differ"] * ("positions" in changed)
    if changed:
        return [f"the content of --{name} has changed" for name in changed]
    return [
        f"the data's {name} was {before:.6g} and is now {after:.6g} (SI units)"
        for name in sorted(then["geometry"].keys() | now["geometry"].keys())
        for before, after in [(then["geometry"].get(name, 0), now["geometry"].get(name, 0))]
        if not math.isclose(before, after, rel_tol=_SAME_GEOMETRY)
    ]
