"""The memory that a run takes at its peak: one estimate for the guard, `inspect` and the batch.

The bytes for each pixel were measured stage by stage. `benchmarks/estimate.py` checks them.
"""

import math
from dataclasses import dataclass, replace

from ..parallel.memory import WORKING_BYTES
from ..settings import Settings

_LEAST_PIXELS_TO_REDUCE = 2**23
"""Over all frames. A smaller scan takes a few seconds as it is."""
_PER_FRAME = 400
"""Positions, errors and other tables."""
_PER_SAMPLED_PIXEL, _MOST_SAMPLED_PIXELS, _FEWEST_SAMPLED_FRAMES = 40, 2**21, 20
"""Of the few frames on which the calibration and the checks work."""
_PER_WORKER = 10e6
_SOURCE_MODES, _TRIED_FRAMES = 6, 256


def may_reduce(settings: Settings, pixels: float) -> bool:
    """Whether frames of so many `pixels` in all are to be cropped and binned, if that is safe."""
    wanted = pixels >= _LEAST_PIXELS_TO_REDUCE if settings.reduce is None else settings.reduce
    return settings.method == "adaptive" and wanted


@dataclass(frozen=True)
class Grids:
    """The sizes of one rank's arrays."""

    frame_bytes: float
    side: int
    object_pixels: float


@dataclass(frozen=True)
class Footprint:
    """Of one process. Every figure is in bytes, and leaves out its `WORKING_BYTES` but `peak`."""

    settings: Settings
    count: int
    """Of its frames."""
    full: Grids
    reduced: Grids | None = None
    """What the solver works on, if that is less."""
    slices: int = 1
    modes: int = 1
    workers: int = 1

    @property
    def peak(self) -> float:
        return WORKING_BYTES + self.needed

    @property
    def needed(self) -> float:
        """The stages follow each other, and each frees what the next does not use."""
        return (
            max(self._reading, self._solving, self.writing + self._sampled / 2) + self._throughout
        )

    @property
    def writing(self) -> float:
        """The result, its images and its files. They are on the full grids, however reduced."""
        per_pixel = 25 + 25 * self.slices + 35 * self._is_adaptive
        return per_pixel * self.full.object_pixels + 50 * self.modes * self.full.side**2

    def surveyed(self, slices: int, tried: int = 0) -> float:
        """What is `needed` should the survey find a source and so many `slices`.

        Beside them it tries as many, or `tried`, on the middle of the scan.
        """
        found = replace(self, slices=slices, modes=max(self.modes, _SOURCE_MODES))
        grids = self.reduced or self.full
        span = math.sqrt(grids.object_pixels * _TRIED_FRAMES / max(self.count, 1))
        middle = min((span + grids.side) ** 2, grids.object_pixels)
        trial = _adaptive_bytes(middle, grids.side, max(slices, tried))
        return max(found.needed, found._solving + max(trial, self._sampled) + self._throughout)

    @property
    def _is_adaptive(self) -> bool:
        return self.settings.method == "adaptive"

    @property
    def _throughout(self) -> float:
        return _PER_FRAME * self.count + _PER_WORKER * self.workers

    @property
    def _sampled(self) -> float:
        pixels = self.full.side**2
        most = max(_MOST_SAMPLED_PIXELS, _FEWEST_SAMPLED_FRAMES * pixels)
        return _PER_SAMPLED_PIXEL * min(self.count * pixels, most)

    @property
    def _reading(self) -> float:
        """Reduced frames lie beside the full ones for a moment, before most code is loaded."""
        both = self.full.frame_bytes + (self.reduced.frame_bytes if self.reduced else 0)
        return both + self._sampled - WORKING_BYTES / 3

    @property
    def _solving(self) -> float:
        grids = self.reduced or self.full
        pixels, threads = grids.object_pixels, min(self.workers, max(self.count // 16, 1))
        # Each thread has waves of its own, and its own tile of the object.
        waves = self.modes * grids.side**2
        tiles = 25 * pixels * self.slices * (threads > 1)
        if self._is_adaptive or self.settings.half_sets:
            objects = _adaptive_bytes(pixels, grids.side, self.slices)
            probes = (75 + (80 + 8 * self.slices) * threads) * waves
        else:
            objects, probes = 50 * pixels, (50 + 45 * threads) * waves
        # The solver's state is still held while its object is brought to the full grid.
        enlarged = (24 + 16 * self.slices) * self.full.object_pixels if self.reduced else 0
        # The checks come between sweeps, and reuse about half of what those have freed.
        lesser, greater = sorted([probes + objects + tiles, self._sampled])
        return grids.frame_bytes + greater + lesser / 2 + enlarged


def _adaptive_bytes(object_pixels: float, side: int, slices: int) -> float:
    """The momentum's copies, the gradient's halves and the priors' scales."""
    return (60 + 100 * slices) * object_pixels + 130 * (slices - 1) * side**2
