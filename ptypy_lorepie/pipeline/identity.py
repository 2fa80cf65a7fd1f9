"""What must be unchanged for a run to continue bit for bit."""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from ..settings.schema import FILES, METHOD_DEFAULTS, OPTIONS, SEARCHED
from ..settings.values import Quantity
from . import record

# Another processor may measure the geometry differently in the last digits.
_SAME_GEOMETRY = 1e-6


def of_settings(settings: Settings, pool: WorkerPool) -> dict[str, Any]:
    """Known before any frame is read."""
    known = record.keywords(settings, pool) | {"ranks": pool.size}
    known.pop("checkpoint_every", None)
    # Files may move between two runs, so they are known by their content, not by their path.
    return known | {name: "given" for name in FILES if name in known}


def of_data(
    experiment: Experiment, frames: NDArray, settings: Settings, pool: WorkerPool
) -> dict[str, Any]:
    """Checksums of the prepared data, and of the `frames` in use. Every rank calls this."""
    side = len(experiment.mean_frame)
    arrays = {
        "mask": experiment.mask,
        "positions": experiment.positions,
        "object": experiment.start_object,
        "probe": experiment.probe,
    }
    given = {name: array for name, array in arrays.items() if settings.value(name) is not None}
    return {
        "frames": f"{len(experiment.positions)} of {side} x {side} pixels",
        "counts": _checksum([np.array(pool.gather(_checksum(frames)))]),
        # A file may bring its own positions, which no setting shows.
        "path_px": float(np.linalg.norm(np.diff(experiment.centres_px, axis=0), axis=1).sum()),
        "given": {name: _checksum([] if a is None else [a]) for name, a in given.items()},
        "geometry": {name: experiment.geometry.value(name) for name in experiment.geometry.origins},
    }


def _checksum(arrays: Iterable[NDArray]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def settings_differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def shown(settings: dict[str, Any], name: str) -> str:
        return str(settings.get(name, "not given"))

    if "positivity" not in then:
        then = _from_first_release(then, now)
    names = [name for name in (*OPTIONS, "ranks") if not _same(name, then.get(name), now.get(name))]
    # Another method brings other defaults, which would only bury the cause.
    names = ["method"] if "method" in names else names
    return [f"{name} was {shown(then, name)} and is now {shown(now, name)}" for name in names]


def _from_first_release(then: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 had no switch for positivity, and filled in what is now "auto".

    The same command continues its run, with the values that it began with.
    """
    defaults = METHOD_DEFAULTS.get(then["method"], {})
    filled_in = [name for name in SEARCHED if name in then and then[name] == defaults.get(name)]
    auto = {name: "auto" for name in filled_in if now.get(name) == "auto"}
    return then | auto | {"positivity": True}


def _same(name: str, then: Any, now: Any) -> bool:
    parse = OPTIONS[name].parse if name in OPTIONS else None
    if parse and (isinstance(parse, Quantity) or name == "step") and None not in (then, now):
        # "3.25um" and "3250nm" differ in the last bit.
        return np.allclose(parse(then, name), parse(now, name), rtol=1e-14, atol=0)
    return then == now


def data_differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    if then["frames"] != now["frames"]:
        return [f"the data's frames were {then['frames']} and are now {now['frames']}"]
    changed = [name for name, value in now["given"].items() if then["given"].get(name) != value]
    # A mask changes the counts, and these and the object scale the probe: name the first cause.
    if then["counts"] != now["counts"] and "mask" not in changed:
        return ["the data's frames hold other counts"]
    if changed:
        return [f"the content of --{changed[0]} has changed"]
    differences = []
    names = then["geometry"].keys() | now["geometry"].keys()
    if "step" not in then["geometry"]:
        # Release 0.1.0 took a file's two steps as a list of positions. The path vouches for them.
        names -= {"step", "slow_step"}
    for name in sorted(names):
        before, after = (known["geometry"].get(name, 0) for known in (then, now))
        if not math.isclose(before, after, rel_tol=_SAME_GEOMETRY):
            differences.append(f"the data's {name} was {before:.6g} and is now {after:.6g} (SI)")
    if not differences and not math.isclose(
        then["path_px"], now["path_px"], rel_tol=_SAME_GEOMETRY
    ):
        return ["the data's positions have changed"]
    return differences
