"""What `reconstruct` and `load_result` give back."""

import os

from .destination import Destination
from .inputs import spare_inputs
from .reconstruction import HalfSets, Reconstruction

__all__ = ["HalfSets", "Result"]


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

    def __repr__(self) -> str:
        sliced = "" if self.slices is None else f" in {len(self.slices)} slices"
        return (
            f"Result(obj {self.obj.shape}{sliced}, probe {self.probe.shape}, "
            f"{len(self.positions)} positions, {len(self.errors)} sweeps, "
            f"pixel {self.pixel_size:.4g} m)"
        )
