"""The object's pixel and size, and whether it fits in memory beside the frames."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..cleaning.layout import Layout
from ..errors import InputError
from ..findings import flag
from ..model.geometry import Geometry
from ..parallel.memory import Room
from ..settings import Settings
from .footprint import Footprint, Grids, may_reduce
from .near_field import FresnelScaling

_OPTICS = ("energy", "semiangle", "detector_pixel", "camera_length", "pixel_pitch")


def far_field_pixel(geometry: Geometry, window_px: int) -> float:
    """The object's pixel for a window of so many unbinned pixels, or 1 for data without a scale."""
    if geometry.wavelength is None or geometry.detector_pixel is None:
        return 1.0
    return physics.object_pixel(geometry.wavelength, geometry.detector_pixel, window_px)


@dataclass(frozen=True, eq=False)
class Extent:
    """The extent of one scan, whose geometry and frames' `side` become known only step by step."""

    layout: Layout
    frame_shape: tuple[int, int]
    settings: Settings
    room: Room
    ranks: int
    scaling: FresnelScaling | None = None

    def reserve(self, side: int, pixel_bytes: float) -> float:
        """The bytes of a rank's frames. Refused if they do not fit."""
        settings, on_raster = self.settings, self.layout.raster is not None
        return self.room.require_frames(
            self._count, side, pixel_bytes, settings.every, settings.bin, on_raster
        )

    def pixel_sizes(self, geometry: Geometry, side: int) -> tuple[float, NDArray | float]:
        """The object's pixel for the solver's frames, and for the file's, as positions use it."""
        if self.scaling:
            return self.scaling.pixel_size, self.scaling.pixel_size / self.settings.bin
        window_px = side * self.settings.bin
        pixel_size = far_field_pixel(geometry, window_px)
        return pixel_size, pixel_size * window_px / np.array(self.frame_shape)

    def unit_of_places(self, geometry: Geometry, side: int) -> NDArray | float:
        if self.layout.unit == "px":
            return self.pixel_sizes(geometry, side)[1]
        return geometry.step or 1.0

    def placed(self, geometry: Geometry, side: int, frame_bytes: float) -> tuple[NDArray, float]:
        """The layout's places in metres, and the object's pixel."""
        pixel_size = self.pixel_sizes(geometry, side)[0]
        places = self.layout.places * self.unit_of_places(geometry, side)
        span_px = np.ptp(places[self.layout.used], axis=0) / pixel_size
        if span_px.max() < 0.5:
            raise InputError(
                f"The whole scan spans {span_px.max():.2g} object pixels, so the probe never "
                f"moves. {self._check_the_scale()}."
            )
        self._require_room(span_px, side, frame_bytes)
        return places, pixel_size

    def check_early(self, stated: Geometry, side: int, frame_bytes: float) -> None:
        """Refuse what the `stated` geometry already rules out, before any frame is read."""
        layout = self.layout
        if not stated.in_pixels:
            self.placed(stated, side, frame_bytes)
        elif stated.wavelength and stated.semiangle and layout.unit != "px":
            # A disc that fits on the detector makes the object's pixel no coarser than this.
            coarsest = stated.wavelength / stated.semiangle
            span = np.ptp(layout.places[layout.used], axis=0) * (stated.step or 1.0)
            self._require_room(span / coarsest, side, frame_bytes)

    @property
    def _count(self) -> int:
        return math.ceil(len(self.layout.used) / self.ranks)

    def _check_the_scale(self) -> str:
        """A wrong unit shows as an object that is absurdly small or large."""
        spacing = flag("step" if self.layout.unit == "step" else "position_unit")
        given = ", ".join(flag(name) for name in _OPTICS if self.settings.value(name))
        return f"Check {spacing} and the optics" + (f" ({given})" if given else "")

    def _require_room(self, span_px: NDArray, side: int, frame_bytes: float) -> None:
        settings, (rows, columns) = self.settings, span_px + side

        def needed(modes: int) -> float:
            grids = Grids(frame_bytes, side, rows * columns)
            run = Footprint(settings, self._count, grids, modes=modes)
            # Only the frames will tell how far the solver's grids shrink.
            is_open = may_reduce(settings, len(self.layout.used) * side**2)
            return max(frame_bytes, run.writing) if is_open else run.needed

        self.room.require(
            needed(1),
            f"its frames and an object of at least {rows:,.0f} x {columns:,.0f} pixels",
            f"{self._check_the_scale()}, or take a smaller part of the scan with {flag('region')}.",
        )
        if modes := settings.probe_modes:
            self.room.require(
                needed(modes), f"{modes} probe modes", f"Lower {flag('probe_modes')}."
            )
