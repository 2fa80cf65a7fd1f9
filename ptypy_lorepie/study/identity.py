"""How a study knows its scan again, after an upgrade has changed the cleaning or the calibration.

Runs are filed under a name for the prepared scan. The folder also records which name the user's
own inputs led to, and with which geometry, so that a later version can take up both.
"""

import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..pipeline.identity import content
from ..preparation import Experiment
from ..readers import open_frames
from ..settings import Settings
from ..settings.schema import FILES, OPTIONS
from .store import Store, digest

SHAPE_THE_START = ("probe_modes", "source_size")


@dataclass(frozen=True)
class Earlier:
    """The scan as another version prepared it."""

    version: str
    name: str
    geometry: dict[str, Any]

    def remeasured(self, experiment: Experiment) -> dict[str, Any]:
        """The values that it had for those which are now measured otherwise."""
        now = experiment.geometry
        return {
            key: then
            for key, then in self.geometry.items()
            if now.origins.get(key) == "measured" and not _same(then, now.value(key))
        }

    def agrees(self, experiment: Experiment) -> bool:
        """Whether it had the values that the user and the file now state."""
        now = experiment.geometry
        stated = (key for key in self.geometry if now.origins.get(key, "measured") != "measured")
        return all(_same(self.geometry[key], now.value(key)) for key in stated)

    def fits(self, experiment: Experiment, store: Store) -> bool:
        """Whether its runs lie on the pixels of `experiment`."""
        return store.has_inputs(self.name, experiment.centres_px, experiment.pixel_size)

    @property
    def note(self) -> str:
        return (
            f"Version {self.version} prepared this scan a little differently. Its runs are kept, "
            "with any geometry that it measured."
        )


def _same(then: float, now: float) -> bool:
    return bool(np.isclose(then, now, rtol=1e-5, atol=0))


def geometry_of(experiment: Experiment) -> dict[str, Any]:
    """The known values by their keywords, in alphabetical order."""
    geometry = experiment.geometry
    return {key: np.asarray(geometry.value(key)).item() for key in sorted(geometry.origins)}


def data_name(experiment: Experiment, settings: Settings, store: Store) -> str:
    """A start probe that we make counts by its inputs, so that it may improve between versions."""
    stated = {key: value for key, value in geometry_of(experiment).items() if value}
    exact = digest(
        experiment.frames,
        experiment.own,
        experiment.mask,
        list(stated),
        len(experiment.probe),
        experiment.object_shape,
    )
    starts = (None if settings.probe is None else experiment.probe, experiment.start_object)
    return store.name_of(
        exact,
        experiment.centres_px,
        experiment.pixel_size,
        *map(float, stated.values()),
        *(0.0 if start is None else start for start in starts),
    )


def request_name(data: Any, settings: Settings) -> str:
    """A digest of the raw frames and of what the user said about them.

    Settings at their defaults are left out, so that a new one changes no name.
    """
    usual = Settings().to_user()
    given = {
        key: content(value) if key in FILES else value
        for key, value in settings.to_user().items()
        if (OPTIONS[key].group in ("data", "geometry") or key in SHAPE_THE_START)
        and (key not in usual or value != usual[key])
    }
    with open_frames(data, dataset=settings.dataset) as source:
        checksums = np.zeros(source.count, np.uint32)
        for places in source.batches(np.arange(source.count)):
            # Damage outside the frames in use is no reason to refuse a study.
            with suppress(InputError):
                checksums[places] = [zlib.crc32(frame.tobytes()) for frame in source.read(places)]
        return digest(checksums, source.shape, given)
