"""What `reconstruct` and `load_result` give back."""

import os
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import units
from ..errors import InputError
from .destination import Destination
from .field import FieldOfView
from .inputs import spare_inputs
from .methods import paragraph
from .orientation import axes_of
from .reconstruction import HalfSets, Reconstruction
from .scale import NO_LENGTH_SCALE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["HalfSets", "Result"]

_IMAGES = ("phase", "amplitude", "unfiltered_phase", "half_phases", "slice_phases")
_MOST_ENLARGEMENT = 16


class Result(Reconstruction):
    """A reconstruction. Lengths are in metres, and axes are (y, x) as on the detector.

    Data with no physical scale have a pixel size of 1, and `geometry["in_pixels"]` is True.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `path` (a .ptyr), and beside it an overview PNG and TIFFs of the phase."""
        destination = Destination.at(path, overwrite=overwrite)
        destination.check()
        spare_inputs(destination.targets, self.provenance.get("data"), self.settings)
        # No lock: every rank of a script may save the same result.
        destination.guarded().write(self)

    @property
    def methods(self) -> str:
        """A paragraph for a paper: what was given, fitted and assumed, and then what to cite."""
        return paragraph(self)

    def plot(self) -> "Figure":
        """The overview, as a new figure of pyplot's. A notebook also shows it for a bare result."""
        from . import overview

        return overview.plot(self)

    def _repr_png_(self) -> bytes:
        from . import overview

        return overview.encode(self, self._field())

    def upright(
        self, image: str | ArrayLike = "phase", *, pixel_size: float | str | None = None
    ) -> tuple[NDArray[np.float32], float]:
        """An image along the scan's axes and cropped to the scan, and its pixel size.

        `image` is "phase", "amplitude", "unfiltered_phase", "half_phases", "slice_phases", or your
        own (..., row, column) on the grid of `phase`. `pixel_size` asks for another pixel, in
        metres or as text such as "2A". See docs/figures.md.
        """
        # Imported here, because loading the metrics would delay every run's first sweep.
        from .resampling import along_the_scan

        field = self._field()
        values = _named(field, image) if isinstance(image, str) else _on_the_grid(field, image)
        pixel = self.pixel_size if pixel_size is None else self._other_pixel(field, pixel_size)
        return along_the_scan(values, field, axes_of(self), pixel / self.pixel_size), pixel

    def _other_pixel(self, field: FieldOfView, given: float | str) -> float:
        from ..metrics.area import narrowest_extent

        pixel = units.parse(given, "length", "pixel_size") if isinstance(given, str) else given
        least = self.pixel_size / _MOST_ENLARGEMENT
        most = self.pixel_size * max(narrowest_extent(field.outline_px) / 4, 1)
        if not (isinstance(pixel, Real) and least <= pixel <= most):
            unit = "pixels" if self.geometry.get(NO_LENGTH_SCALE) else "metres"
            raise InputError(
                f"pixel_size is {given!r}, and this result's is {self.pixel_size:.4g}. "
                f"Give {least:.3g} to {most:.3g}, in {unit}."
            )
        return float(pixel)

    def __repr__(self) -> str:
        sliced = "" if self.slices is None else f" in {len(self.slices)} slices"
        return (
            f"Result(obj {self.obj.shape}{sliced}, probe {self.probe.shape}, "
            f"{len(self.positions)} positions, {len(self.errors)} sweeps, "
            f"pixel {self.pixel_size:.4g} m)"
        )


def _named(field: FieldOfView, name: str) -> NDArray:
    if name not in _IMAGES:
        raise InputError(f"A result has no image {name!r}. Use {', '.join(_IMAGES)}, or an array.")
    if (values := getattr(field, name)) is None:
        raise InputError(
            f"This result has no {name}. Reconstruct with the adaptive method of this release."
        )
    return values


def _on_the_grid(field: FieldOfView, image: ArrayLike) -> NDArray:
    values, (rows, columns) = np.asarray(image), field.inside.shape
    if values.shape[-2:] != (rows, columns) or values.dtype.kind not in "biuf":
        raise InputError(
            f"The image is {values.dtype} of shape {values.shape}. Give real numbers on the grid "
            f"of phase, (..., {rows}, {columns}), or the name of an image."
        )
    if not np.isfinite(values).all():
        raise InputError("The image holds NaN or infinite values. Replace them, say by its mean.")
    return values
