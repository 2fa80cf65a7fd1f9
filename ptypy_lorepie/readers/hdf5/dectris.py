"""Dectris scans: a master file, its data files, and the scan generator's file."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from ...findings import readers as found
from ...model.geometry import Geometry
from ...reading import truncated
from ..header import Header
from ..scales import electron_beam, positive
from ..source import FrameSource, line_of
from ..stopped import completed, extra_frames
from .datasets import Hdf5Array, linked, member, open_h5py, value, walk
from .nexus import NexusFile

_PART = re.compile(r"data_\d{6}")
_MARK = re.compile(r"data_\d{6}|detectorSpecific|.+_channel")
_DETECTOR = "entry/instrument/detector"
_FOR_ELECTRONS = re.compile(r"\b(ARINA|QUADRO|ELA|SINGLA)\b", re.IGNORECASE)
_SLOWEST_ELECTRONS_EV = 20e3


def master_of(path: Path) -> Path | None:
    """The master file, if `path` is another file of the same scan."""
    master = path.with_name(re.sub(r"(_data_\d{6})?\.h5$", "_master.h5", path.name, count=1))
    if master == path or not master.is_file():
        return None
    return master if _PART.search(path.name) or not has_frames(path) else None


def has_frames(path: Path) -> bool:
    """The scan generator's file has its settings, and at most some pictures."""
    with ExitStack() as resources:
        file = open_h5py(str(path), path, resources)
        # A link that does not open may be to frames.
        ranks = [getattr(item, "ndim", 3) for _, item in walk(file)]
        return max(ranks, default=0) >= (3 if "STEM Metadata" in file else 2)


def files_beside(path: Path) -> list[Path]:
    """The files of a scan that belong to `path` by their names alone."""
    return [master_of(path) or _scan_file(path)]


def _scan_file(master: Path) -> Path:
    return master.with_name(master.name.replace("_master.", "."))


class DectrisFile(NexusFile):
    """The frames are linked one data file at a time, or are one dataset, which may be virtual."""

    KIND = "Dectris"
    MASKS_BY_ALL_BITS = True

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        data, detector = member(file, "entry/data"), member(file, _DETECTOR)
        keys = [key for g in (data, detector) if isinstance(g, h5py.Group) for key in g]
        is_marked = any(_MARK.fullmatch(key) for key in keys)
        return isinstance(data, h5py.Group) and (is_marked or file.filename.endswith("_master.h5"))

    def frames(self, dataset: str | None) -> FrameSource:
        specific = member(self.file, f"{_DETECTOR}/detectorSpecific")
        promised = int(value(specific, "nimages") or 0) * int(value(specific, "ntrigger") or 1)
        scan = self._scan_generator()
        rows, columns = (int(value(scan, f"NumPixels{axis}") or 0) for axis in "YX")
        if parts := self._parts(promised, dataset, may_stop=rows * columns > 0):
            source = self.joined(parts)
            findings = (*source.header.findings, *(f for part in parts for f in part.findings))
            source.header = self.header(parts[0], source).noting(*findings)
        else:
            source = super().frames(dataset)
        if rows * columns > source.count and not _PART.search(dataset or ""):
            refusal = truncated(self.name, rows * columns, source.count, "frames")
            files = [Path(part.dataset.file.filename) for part in parts]
            source = completed(source, (rows, columns), [Path(self.file.filename), *files], refusal)
        source.promised = rows * columns or promised
        if rows * columns == source.count:
            source.can_grow = False
            source.line = line_of((rows, columns))
            source.scan_shape = (rows, columns) if min(rows, columns) > 1 else None
        header = _stated_by_scan(scan).filled_from(self._with_beam(source.header, specific))
        if not _PART.search(dataset or "") and not source.scan_shape and header.positions is None:
            if 0 < rows * columns < source.count:
                header = header.noting(extra_frames(source.count, (rows, columns)))
            elif source.count < source.promised:
                header = header.noting(found.fewer_frames_than_set(source.count, source.promised))
        source.header = header
        return source

    def _with_beam(self, header: Header, specific: h5py.Group | None) -> Header:
        """An electron detector's firmware is that of X-rays, and calls every beam photons.

        Its setting holds the electrons' energy, or else that of the X-rays which calibrated it.
        The wavelength beside it is always a photon's.
        """
        setting = positive(value(specific, "photon_energy"))
        if not _FOR_ELECTRONS.search(str(value(member(self.file, _DETECTOR), "description"))):
            return header.filled_from(Header().stating(energy_ev=setting))
        known = header.geometry.known() | {"xray": False}
        energies = positive(value(specific, "incident_energy")), setting, known.get("energy_ev")
        known["energy_ev"] = next((e for e in energies if e and e >= _SLOWEST_ELECTRONS_EV), None)
        return replace(header, geometry=Geometry().with_values("file", **known))

    def _parts(self, promised: int, channel: str | None, may_stop: bool) -> list[Hdf5Array]:
        """The linked data files, unless `channel` names something other than a channel of theirs.

        Some masters link to more of them than the scan came to need. A short one is the last.
        """
        data = self.file["entry/data"]
        parts: list[Hdf5Array] = []
        for key in sorted(filter(_PART.fullmatch, data)):
            counts = [part.shape[0] for part in parts]
            has_ended = 0 < promised <= sum(counts) or (may_stop and counts[-1:] < counts[:1])
            if has_ended and member(data, key) is None:
                break
            dataset = linked(self.name, data, key, self.resources)
            options = self.channels(Hdf5Array(self.name, f"entry/data/{key}", dataset))
            parts += [a for a in options if not channel or a.name.endswith(f"{key}/{channel}")][:1]
        full = max((part.shape[0] for part in parts), default=0)
        for part in parts[:-1]:
            if part.shape[0] < full:  # All later frames would be out of place.
                raise truncated(part.dataset.file.filename, full, part.shape[0], "frames")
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
    header = header.naming_unread(scan.attrs.items() if scan else ())
    if step_nm is None or step_nm == 1:
        return header
    if value(scan, "IsPixelSizeCalibrated") == 0:
        header = header.noting(found.step_not_calibrated(step_nm * 1e-9))
    return header.stating(step=step_nm * 1e-9)
