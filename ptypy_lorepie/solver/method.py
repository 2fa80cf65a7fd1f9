"""What a host needs of a reconstruction method."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from ..findings import Finding
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .validation import Validation


class Halves(NamedTuple):
    """An object's phase with no prior, from each of two halves of the frames."""

    offsets: NDArray
    """(2, row, column): what each adds to the phase of the slices' product, or the first mode."""
    finest: float
    """The highest frequency that they show, in cycles per pixel."""


class Method(Protocol):
    """Every rank makes the same calls. Random numbers follow from the seed and `index` alone."""

    @property
    def subpixel(self) -> bool:
        """Whether it places the probe at fractions of a pixel."""

    @property
    def finished(self) -> bool:
        """Whether the method sees no use in another sweep."""

    @property
    def validation(self) -> Validation | None:
        """After `finish`, how well it predicted held-out frames, if it could hold any out."""

    @property
    def findings(self) -> Sequence[Finding]:
        """After `finish`, what it did that a user could not guess, or what may have gone wrong."""

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        """Visit every frame once. Return each scan's (frame, 3) Fourier, photon and exit errors."""

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """Leave the final estimate in the scans."""

    def halves(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Halves]:
        """After `finish`, those of each object, if the method makes them."""

    def state(self) -> dict[str, NDArray]:
        """All that a checkpoint needs beside the scans. Alike on every rank."""

    def restore(self, state: dict[str, NDArray]) -> None:
        """Continue from `state`."""

    def report(self) -> dict[str, float]:
        """The values that the method chose for itself."""
