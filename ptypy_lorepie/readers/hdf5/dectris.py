"""Dectris ARINA and EIGER scans: a master file, its data files, and the scan generator's file."""

import re
from dataclasses import replace
from pathlib import Path

import h5py

from ...reading import truncated
from ..header import Header
from ..scales import electron_beam, positive
from ..source import FrameSource
from .datasets import Hdf5Array, linked, member, open_h5py, value
from .generic import Hdf5File
from .metadata import stated_near

_PART = re.compile(r"data_\d{6}")
_DETECTOR = "entry/instrument/detector"


def master_of(path: Path) -> Path | None:
    """The master file, if `path` is another file of the same scan."""
    master = path.with_name(re.sub(r"(_data_\d{6})?\.h5$", "_master.h5", path.name, count=1))
    return master if master != path and master.is_file() else None


def files_beside(path: Path) -> list[Path]:
    """The files of a scan that belong to `path` by their names alone."""
    return [master_of(path) or _scan_file(path)]


def _scan_file(master: Path) -> Path:
    return master.with_name(master.name.replace("_master.", "."))


class DectrisFile(Hdf5File):
    KIND = "Dectris"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        data = member(file, "entry/data")
        return isinstance(data, h5py.Group) and any(_PART.fullmatch(key) for key in data)

    def frames(self, dataset: str | None) -> FrameSource:
        if dataset is not None:
            return super().frames(dataset)
        specific = member(self.file, f"{_DETECTOR}/detectorSpecific")
        promised = int(value(specific, "nimages") or 0) * int(value(specific, "ntrigger") or 1)
        source = self.joined(self._parts(promised))
        scan = self._scan_generator()
        rows, columns = (int(value(scan, f"NumPixels{axis}") or 0) for axis in "YX")
        if rows * columns > source.count:
            raise truncated(self.name, rows * columns, source.count, "frames")
        if rows * columns == source.count and min(rows, columns) > 1:
            source.scan_shape = rows, columns
        header = _stated_by_scan(scan).filled_from(stated_near(self.file, "entry/data"))
        header = header.filled_from(
            Header().stating(energy_ev=positive(value(specific, "photon_energy")))
        )
        if "ARINA" in str(value(member(self.file, _DETECTOR), "description")):
            header = header.stating(xray=False)
        for array in self.arrays:
            if array.leaf == "pixel_mask" and array.shape == source.frame_shape:
                header = replace(header, mask=array.load() == 0)
        source.header = header
        return source

    def _parts(self, promised: int) -> list[Hdf5Array]:
        """Some masters link to more data files than the scan came to need."""
        data = self.file["entry/data"]
        parts: list[Hdf5Array] = []
        for key in sorted(filter(_PART.fullmatch, data)):
            if 0 < promised <= sum(part.shape[0] for part in parts) and member(data, key) is None:
                break
            parts.append(Hdf5Array(self.name, key, linked(self.name, data, key, self.resources)))
        return parts

    def _scan_generator(self) -> h5py.Group | None:
        master = Path(self.file.filename)
        path = _scan_file(master)
        if path == master or not path.is_file():
            return None
        return member(open_h5py(str(path), path, self.resources), "STEM Metadata")


def _stated_by_scan(scan: h5py.Group | None) -> Header:
    step_nm = positive(value(scan, "Pixel Size"))
    header = electron_beam(positive(value(scan, "High Tension")))
    if step_nm is None or step_nm == 1:
        return header
    if value(scan, "IsPixelSizeCalibrated") == 0:
        header = header.noting(
            f"The file marks its step, {step_nm:.4g} nm, as not calibrated: "
            "give --step if you know better."
        )
    return header.stating(step=step_nm * 1e-9)
