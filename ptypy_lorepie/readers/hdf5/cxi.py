"""CXI files. Their numbers are in SI unless a unit is attached."""

from dataclasses import replace

import h5py
import numpy as np
from numpy.typing import NDArray

from ...units import FileKind, unit_of
from ..header import Header
from ..scales import beam_of_energy, beam_of_wavelength, positive
from ..source import FrameSource
from ..stored import Stored
from .datasets import Hdf5Array, member, unit_text, value
from .generic import Hdf5File

_DETECTOR = "instrument_1/detector_1/"
_SOURCE = "instrument_1/source_1/"
_TRANSLATIONS = ("data_1/", "sample_1/geometry_1/", _DETECTOR)
# The lower bits of a mask are faults. The higher ones only annotate, as "has signal" does.
_FAULT_BITS = 0xFFF


class CxiFile(Hdf5File):
    KIND = "CXI"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        return isinstance(member(file, "entry_1"), h5py.Group)

    def cubes(self) -> list[Stored]:
        cubes = super().cubes()
        return [cube for cube in cubes if cube.leaf == "data"] or cubes

    def header(self, array: Stored, source: FrameSource) -> Header:
        entry = self.file[array.name.partition("/")[0]]
        if not isinstance(entry, h5py.Group):
            return Header()
        pitch = _quantity(entry, _DETECTOR + "x_pixel_size", "m", "length")
        distance = _quantity(entry, _DETECTOR + "distance", "m", "length")
        header = _beam(entry).stating(detector_pixel=pitch and distance and pitch / distance)
        positions = self._positions(entry, source.count)
        header = replace(header, positions=positions, detector_distance=distance)
        flags = self._load(entry, _DETECTOR + "mask")
        if flags is None or flags.shape != source.frame_shape:
            return header
        good = flags.astype(np.int64) & _FAULT_BITS == 0
        if good.mean() < 0.5:
            return header.noting("The file's mask flags most pixels, and is not used: see --mask.")
        return replace(header, mask=good)

    def _load(self, entry: h5py.Group, path: str) -> NDArray | None:
        dataset = member(entry, path)
        if not isinstance(dataset, h5py.Dataset) or not dataset.shape:
            return None
        return Hdf5Array(self.name, path, dataset).load()

    def _positions(self, entry: h5py.Group, count: int) -> NDArray | None:
        """The probe's place along the detector's rows and columns, from the sample's (x, y, z)."""
        for group in _TRANSLATIONS:
            moves = self._load(entry, group + "translation")
            if moves is not None and moves.ndim == 2 and moves.shape[0] != count:
                moves = moves.T
            if moves is not None and moves.shape in ((count, 2), (count, 3)):
                break
        else:
            return None
        _, metres = unit_of(unit_text(entry[group + "translation"])) or ("length", 1.0)
        basis = self._load(entry, _DETECTOR + "basis_vectors")
        if basis is None or basis.shape not in ((2, 3), (3, 2)) or not basis.any():
            basis = np.array([[0, -1, 0], [-1, 0, 0]])
        directions = basis if basis.shape == (3, 2) else basis.T
        directions = directions / np.linalg.norm(directions, axis=0)
        return -metres * moves.astype(float) @ directions[: moves.shape[1]]


def _quantity(entry: h5py.Group, path: str, usual_unit: str, kind: FileKind) -> float | None:
    dataset = member(entry, path)
    known = unit_of(unit_text(dataset) or usual_unit) if dataset is not None else None
    return positive(value(entry, path), known[1]) if known and known[0] == kind else None


def _beam(entry: h5py.Group) -> Header:
    if wavelength := _quantity(entry, _SOURCE + "wavelength", "m", "length"):
        return beam_of_wavelength(wavelength)
    energy_ev = _quantity(entry, _SOURCE + "energy", "J", "energy")
    if energy_ev is None:
        return Header()
    if energy_ev > 1e7:
        return Header().noting("The file's energy is not in joules, and is not used: see --energy.")
    return beam_of_energy(energy_ev)
