"""What `reconstruct` and `load_result` give back."""

import os

from .destination import Destination
from .reconstruction import HalfSets, Reconstruction

__all__ = ["HalfSets", "Result"]


class Result(Reconstruction):
    """A reconstruction. Lengths are in metres, and axes are (y, x) as on the detector."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `path` (a .ptyr), and beside it an overview PNG and a TIFF of the phase."""
        destination = Destination.at(path, overwrite=overwrite)
        destination.check()
        destination.write(self)

    def __repr__(self) -> str:
        return (
            f"Result(obj {self.obj.shape}, probe {self.probe.shape}, {len(self.positions)} "
            f"positions, {len(self.errors)} sweeps, pixel {self.pixel_size:.4g} m)"
        )
