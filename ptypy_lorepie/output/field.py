"""The field of view: the scanned part of an object."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

# A scan narrower than this would make no picture, so the probe's own width is added to it.
_LEAST_WIDTH_PX = 4


@dataclass(frozen=True)
class FieldOfView:
    wave: NDArray
    """The box around the scanned area, with the global phase taken off."""
    inside: NDArray[np.bool_]
    outline_px: NDArray[np.float64]
    """Points in `wave` whose convex hull is the scanned area."""
    slices: NDArray | None = None
    """The same box of a thick specimen's slices."""
    half_offsets: NDArray | None = None
    """The same box of what each half phase adds to `phase`."""
    corner_px: tuple[int, int] = (0, 0)
    """The object's pixel at which the box begins."""

    @cached_property
    def half_phases(self) -> NDArray[np.float32] | None:
        if self.half_offsets is None:
            return None
        # No frame shows the mean phase.
        levels = self.half_offsets[:, self.inside].mean(axis=1)
        return (self.phase + self.half_offsets - levels[:, None, None]).astype(np.float32)

    @property
    def unfiltered_phase(self) -> NDArray[np.float32] | None:
        halves = self.half_phases
        return None if halves is None else halves.mean(axis=0)

    @property
    def amplitude(self) -> NDArray[np.float32]:
        return np.abs(self.wave).astype(np.float32)

    @property
    def phase(self) -> NDArray[np.float32]:
        """The phase of `wave`, unwrapped."""
        return self.slice_phases.sum(axis=0)

    @cached_property
    def slice_phases(self) -> NDArray[np.float32]:
        """(slice, row, column). A thin specimen has one slice."""
        from ..metrics.projection import slice_phases
        from ..metrics.unwrapping import unwrapped_phase

        if self.slices is None:
            return unwrapped_phase(self.wave, self.inside).astype(np.float32)[None]
        phases = slice_phases(self.slices, self.inside)
        # The slices' mean phases do not add up to their product's, so they share the difference.
        total = phases.sum(axis=0)[self.inside]
        level = np.angle(np.vdot(np.exp(1j * total), self.wave[self.inside]))
        level -= 2 * np.pi * np.round((np.median(total) + level) / (2 * np.pi))
        return (phases + level / len(phases)).astype(np.float32)


def scanned_field(
    obj: NDArray,
    centres_px: NDArray,
    probe: NDArray,
    slices: NDArray | None = None,
    half_offsets: NDArray | None = None,
) -> FieldOfView:
    # Imported here, because loading the metrics would delay every run's first sweep.
    from ..metrics.area import corners, default_outline_px, narrowest_extent, scanned_area

    outline = centres_px if len(centres_px) else default_outline_px(obj, probe)
    if narrowest_extent(outline) < _LEAST_WIDTH_PX:
        reach = np.full(2, max(_probe_radius_px(probe), _LEAST_WIDTH_PX / 2))
        outline = (outline[:, None] + corners(-reach, reach)).reshape(-1, 2)
    outline = np.clip(outline, 0, np.subtract(obj.shape, 1))
    low = np.floor(outline.min(axis=0) + 1e-6).astype(int)
    high = np.ceil(outline.max(axis=0) - 1e-6).astype(int) + 1
    crop = np.s_[..., low[0] : high[0], low[1] : high[1]]
    box = obj[crop]
    inside = scanned_area(outline - low, box.shape)
    mean_phase = np.angle(box[inside].sum(dtype=np.complex128))
    wave = box * np.complex64(np.exp(-1j * mean_phase))
    slices, half_offsets = (None if each is None else each[crop] for each in (slices, half_offsets))
    return FieldOfView(wave, inside, outline - low, slices, half_offsets, tuple(low))


def _probe_radius_px(probe: NDArray) -> float:
    """r = sum(I) / sqrt(pi sum(I^2)), which is exact for a disc of uniform intensity I."""
    intensity = (np.abs(probe).astype(float) ** 2).sum(axis=0)
    return float(intensity.sum() / np.sqrt(np.pi * (intensity**2).sum()))
