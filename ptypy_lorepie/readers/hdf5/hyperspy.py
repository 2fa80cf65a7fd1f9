"""HyperSpy's .hspy files."""

import h5py

from ..header import Header
from ..scales import Axis, electron_beam, positive
from ..source import FrameSource
from ..stored import Stored
from .datasets import member, value
from .generic import Hdf5File, dataset_of


class HyperSpyFile(Hdf5File):
    KIND = "HyperSpy"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        return isinstance(member(file, "Experiments"), h5py.Group)

    def cubes(self) -> list[Stored]:
        cubes = super().cubes()
        return [cube for cube in cubes if cube.name.count("/") == 2] or cubes

    def axes(self, array: Stored) -> list[Axis]:
        signal = dataset_of(array).parent
        groups = [member(signal, f"axis-{number}") for number in range(len(array.shape))]
        return [Axis(float(value(g, "scale") or 0), str(value(g, "units"))) for g in groups]

    def header(self, array: Stored, source: FrameSource) -> Header:
        instrument = "metadata/Acquisition_instrument/"
        signal = dataset_of(array).parent
        beam = member(signal, instrument + "TEM") or member(signal, instrument + "SEM")
        # HyperSpy fixes the units, keV and mrad, and its convergence angle is the semi-angle.
        return electron_beam(
            positive(value(beam, "beam_energy"), 1e3),
            positive(value(beam, "convergence_angle"), 1e-3),
        )
