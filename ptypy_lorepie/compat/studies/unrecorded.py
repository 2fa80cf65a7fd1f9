"""Knowing a scan of release 0.2.0 again, though that release kept no record of its raw frames.

It named a scan by its cleaned frames, which an improved cleaning does not give again. But each
validated run holds the power of every held-out frame, and their noise makes that a fingerprint.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...parallel.pool import WorkerPool
from ...preparation import Experiment
from ...settings import Settings
from ...solver.validation import validate
from ...study import subsampling
from ...study.identity import SHAPE_THE_START, Earlier, geometry_of
from ...study.plan import METHODS, Plan
from ...study.store import Store, load_arrays

_RELEASE = "0.2.0"
_MOST_SCATTER = 0.06
"""The frames' powers may change by this share of their scatter. On a small scan at low dose, a
mended pixel gave 0.02, and another draw of the noise 0.23."""
_MOST_CHANGE = 0.02
"""Their mean may change by this share."""
_MOST_REMEASURED = 0.1
"""A measured value of the geometry may change by this share."""


@dataclass(frozen=True)
class _Unrecorded(Earlier):
    plan: Plan
    seed: int
    alone: bool
    """Whether it is the folder's only scan. If not, no run tells which of them it was made on."""

    def fits(self, experiment: Experiment, store: Store) -> bool:
        plan, stored = self.plan, _fingerprints(store)
        held_out = subsampling.held_out_frames(
            experiment, plan.subsampling, plan.factors, self.seed
        )
        if not (stored and len(held_out) and super().fits(experiment, store)):
            return False
        now = validate(subsampling.unseen_scan(experiment, held_out), WorkerPool()).sums[:, 2]
        matches = [_alike(then, now) for then in stored]
        return any(matches) if self.alone else all(matches)

    @property
    def note(self) -> str:
        return (
            f"{super().note} It kept no record of the raw frames, so they are known only by "
            "their likeness: if you have changed the data or a setting since, name another folder."
        )


def likely_scan(
    store: Store, experiment: Experiment, settings: Settings, plan: Plan
) -> Earlier | None:
    """The one scan in the folder that has no record, and has the geometry that is stated now."""
    if any(settings.value(key) is not None for key in ("probe", "object", *SHAPE_THE_START)):
        return None
    # The release stored the centres, the pixel, each value that is not zero, and any two starts.
    keys = [key for key, value in geometry_of(experiment).items() if value]
    scans = [path for path in store.inputs.glob("*.npz") if load_arrays(path, ["input_1"])]
    recorded, found = store.recorded_names(), []
    for path in scans:
        inputs = load_arrays(path) or {}
        if path.stem in recorded or len(inputs) != len(keys) + 4:
            continue
        *values, probe, obj = (inputs[f"input_{n}"] for n in range(2, len(inputs)))
        if probe.ndim or obj.ndim:
            continue
        geometry = dict(zip(keys, map(float, values), strict=True))
        scan = _Unrecorded(_RELEASE, path.stem, geometry, plan, settings.seed, len(scans) == 1)
        # A value far from the one that is now measured was given, and has been taken back.
        near = (
            math.isclose(then, experiment.geometry.value(key), rel_tol=_MOST_REMEASURED)
            for key, then in scan.remeasured(experiment).items()
        )
        if scan.agrees(experiment) and all(near):
            found.append(scan)
    return found[0] if len(found) == 1 else None


def _fingerprints(store: Store) -> list[NDArray]:
    stored = (
        load_arrays(path, ["version", f"{method}_validation"])
        for path in store.runs.glob("*.npz")
        for method in METHODS
    )
    found = (tuple(arrays.values()) for arrays in stored if arrays)
    return [sums[:, 2] for version, sums in found if version == _RELEASE]


def _alike(then: NDArray, now: NDArray) -> bool:
    return (
        then.shape == now.shape
        and np.std(now - then) <= _MOST_SCATTER * np.std(then)
        and abs(now.mean() - then.mean()) <= _MOST_CHANGE * then.mean()
    )
