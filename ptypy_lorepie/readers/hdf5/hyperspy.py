"""HyperSpy's .hspy files."""

from collections.abc import Sequence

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

    def axis_names(self, dataset: h5py.Dataset, group: h5py.Group) -> list[str]:
        return [str(value(member(group, f"axis-{k}"), "name")) for k in range(dataset.ndim)]

    def dataset_axes(self, array: Stored) -> list[Axis]:
        signal = dataset_of(array).parent
        groups = [member(signal, f"axis-{number}") for number in range(dataset_of(array).ndim)]
        return [Axis(float(value(g, "scale") or 0), str(value(g, "units"))) for g in groups]

    def holds_spectra(self, array: Stored, axes: Sequence[Axis]) -> bool:
        dataset = dataset_of(array)
        flags = [
            value(member(dataset.parent, f"axis-{k}"), "navigate") for k in range(dataset.ndim)
        ]
        return flags.count(False) == 1 or super().holds_spectra(array, axes)

    def header(self, array: Stored, source: FrameSource) -> Header:
        instrument = "metadata/Acquisition_instrument/"
        signal = dataset_of(array).parent
        beam = member(signal, instrument + "TEM") or member(signal, instrument + "SEM")
        # HyperSpy fixes the units, keV, mrad and mm, and its convergence angle is the semi-angle.
        header = electron_beam(
            positive(value(beam, "beam_energy"), 1e3),
            positive(value(beam, "convergence_angle"), 1e-3),
        ).stating(camera_length=positive(value(beam, "camera_length"), 1e-3))
        return header.naming_unread(beam.attrs.items() if beam else ())
