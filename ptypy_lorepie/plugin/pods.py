"""What a script may have set on Ptypy's pods and views, which Ptypy's engines read each sweep."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from .internals import fft_carrier


def is_empty(view: Any) -> bool:
    """Whether the frame was taken without the specimen."""
    return any(pod.is_empty for pod in view.pods.values())


def wiring(ptycho: Any) -> list[Any]:
    """It changes with all that a `ViewedScan` reads only once."""
    pods = [view.pod for view in ptycho.diff.views.values() if view.active]
    geometries = dict.fromkeys(pod.geometry for pod in pods)
    containers = ptycho.diff, ptycho.mask, ptycho.exit
    return [
        [(p, p.is_empty, p.geometry, p.pr_view.storage, p.ob_view.storage) for p in pods],
        [(each.propagator, each.distance, _carrier_sum(each)) for each in geometries],
        [id(storage.data) for each in containers for storage in each.storages.values()],
    ]


def _carrier_sum(geometry: Any) -> int:
    carrier = fft_carrier(geometry.propagator)
    return 0 if carrier is None else zlib.crc32(carrier.tobytes())


def not_honoured(views: Iterable[Any]) -> set[str]:
    """What is set on this rank's frames, and the solver has no place for."""
    return {each for view in views if view.active for each in _not_honoured(view)}


def _not_honoured(view: Any) -> Iterator[str]:
    first = view.pod
    for pod in view.pods.values():
        if pod.is_empty:
            yield "pod.is_empty (those frames are left out)"
        for name in ("probe_weight", "object_weight"):
            if np.any(getattr(pod, name) != 1):
                yield f"pod.{name} (as in EPIE, all frames weigh alike)"
        if pod is not first and not np.array_equal(pod.ob_view.coord, first.ob_view.coord):
            yield "a position for each mode (a frame lies where its first pod does)"


def check_modes(view: Any) -> None:
    """A frame's waves must be each mode of one whole probe and one object, at each energy."""
    pods = list(view.pods.values())
    probe, obj = pods[0].pr_view.storage, pods[0].ob_view.storage
    if any(pod.pr_view.storage is not probe or pod.ob_view.storage is not obj for pod in pods):
        raise InputError(
            "This engine cannot give each energy a probe or an object of its own. Leave "
            "coherence.probe_dispersion and coherence.object_dispersion at 'achromatic'."
        )
    modes = list(np.ndindex(len(probe.data), len(obj.data))) * len(geometries_of(view))
    if [(pod.pr_view.dlayer, pod.ob_view.dlayer) for pod in pods] != modes:
        raise InputError(
            f"A frame uses only some layers of probe {probe.ID} or object {obj.ID}. Give scans "
            "that share one the same coherence.num_probe_modes and coherence.num_object_modes, "
            "and frames that need another probe a storage of their own."
        )
    whole = [[0, 0], list(probe.data.shape[1:])]
    if any([pod.pr_view.dlow.tolist(), pod.pr_view.dhigh.tolist()] != whole for pod in pods):
        raise InputError(
            f"A frame sees only a part of probe {probe.ID}. Give scans that share it the same "
            "data.shape, and neither move its views nor pad its storage."
        )


def geometries_of(view: Any) -> list[Any]:
    return list(dict.fromkeys(pod.geometry for pod in view.pods.values()))
