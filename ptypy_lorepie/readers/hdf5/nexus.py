"""NeXus and CXI files: which of an entry's cubes are its frames."""

import re

import h5py

from ...findings import codes
from ..header import Header
from ..source import FrameSource
from ..stored import Stored
from .beamline import Beamline, groups_above, groups_of, is_reshaped
from .datasets import Hdf5Array, member, value
from .generic import Hdf5File, dataset_of

_FIELD_REFUSED = {"field_unit_unknown", "field_varies", "pixels_not_square"}
"""What the entry states but is of no use must not come back through a search by names."""


class NexusFile(Hdf5File):
    KIND = "NeXus"
    MASKS_BY_ALL_BITS = False

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        tops = [member(file, key) for key in list(file)[:20]]
        return any(
            value(top, "NX_class") == "NXentry" or str(value(top, "definition")).startswith("NX")
            for top in tops
        )

    def preferred(self, cubes: list[Stored]) -> list[Stored]:
        """Keep those that the entries' data groups show, and a raster before its flattened copy."""
        shown = [
            member(group, str(value(group, "signal") or "data"))
            for group in groups_of([*groups_of([self.file], "entry"), self.file], "data")
        ]
        cubes = [cube for cube in cubes if dataset_of(cube) in shown] or cubes
        rasters = [dataset_of(cube) for cube in cubes if len(cube.shape) == 4]
        return [
            cube
            for cube in cubes
            if len(cube.shape) == 4 or not any(is_reshaped(r, dataset_of(cube)) for r in rasters)
        ]

    def header(self, array: Stored, source: FrameSource) -> Header:
        entry = self._entry_of(array)
        if entry is None or not isinstance(array, Hdf5Array):
            return super().header(array, source)
        beamline = Beamline(self.name, entry, array, source)
        stated = beamline.header(self.MASKS_BY_ALL_BITS)
        # A search by names alone might mix the values of two detectors.
        is_refused = codes(stated.findings) & _FIELD_REFUSED
        is_described = is_refused or stated.geometry.detector_pixel or beamline.has_rivals
        return stated.filled_from(self.stated_by_names(array, source, not is_described))

    def _entry_of(self, array: Stored) -> h5py.Group | None:
        """The entry or subentry above it. NXcxi_ptycho lets data groups lie beside their entry."""
        above, entries = groups_above(self.file, array.name), groups_of([self.file], "entry")
        defined = [g for g in above if "definition" in g and groups_of([g], "instrument")]
        own = defined[::-1] + [group for group in above if group in entries]
        return next(iter(own or (entries if len(entries) == 1 else above)), None)


class CxiFile(NexusFile):
    KIND = "CXI"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        keys = [key for key in list(file)[:20] if re.fullmatch(r"entry_\d+", key)]
        is_marked = "entry_1" in keys or "cxi_version" in file
        return is_marked and any(isinstance(member(file, key), h5py.Group) for key in keys)

    def cubes(self) -> list[Stored]:
        cubes = super().cubes()
        return [cube for cube in cubes if cube.leaf == "data"] or cubes
