"""What a NeXus or CXI entry states of its beam, detector and scan.

The fields are those of NXdetector, NXbeam, NXmx and NXcxi_ptycho, and of CXI 1.6.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import h5py
import numpy as np
from numpy.typing import NDArray

from ...findings import Finding
from ...findings import readers as found
from ...units import FileKind, unit_of
from ..header import Header
from ..limits import MAX_FRAMES
from ..scales import HIGHEST_BEAM_EV, beam_of_energy, beam_of_wavelength, camera
from ..source import FrameSource
from .channels import Channel
from .datasets import Hdf5Array, axis_names, member, mostly, unit_text, value

# The lower bits of a mask are faults. The higher ones only annotate, as "has signal" does.
_CXI_FAULTS, _NEXUS_FAULTS = 0xFFF, 0xFFFF
_SI: dict[FileKind, str] = {"length": "m", "energy": "J"}
_CONSTANT = 1e-2
"""How far a value that is logged for every frame may stray."""
_UPRIGHT = np.array([[0.0, -1, 0], [-1, 0, 0]])
"""Down a column and along a row of the detector, in the laboratory's (x, y, z)."""
_ENERGIES = ("incident_energy", "incident_beam_energy", "energy")
_WAVELENGTHS = ("incident_wavelength", "wavelength")


def groups_of(parents: Sequence[h5py.Group], kind: str) -> list[h5py.Group]:
    """The children of this class. NeXus marks a class by an attribute, and CXI by the name."""
    groups = []
    for parent in parents:
        for key in parent:
            child = member(parent, key)
            if isinstance(child, h5py.Group) and (
                value(child, "NX_class") == f"NX{kind}" or re.fullmatch(rf"{kind}(_?\d+)?", key)
            ):
                groups.append(child)
    return groups


def groups_above(file: h5py.File, path: str) -> list[h5py.Group]:
    """The groups that lead to `path`, from the top down."""
    items = (member(file, path[: slash.start()]) for slash in re.finditer("/", path))
    return [item for item in items if isinstance(item, h5py.Group)]


class Beamline:
    """One entry, as it bears on one cube of frames."""

    def __init__(self, name: str, entry: h5py.Group, array: Hdf5Array, source: FrameSource) -> None:
        self.name, self.entry, self.array, self.source = name, entry, array, source
        self.is_cxi = entry.name == "/entry_1" or "cxi_version" in entry.file
        self.is_cxi |= bool(re.fullmatch(r"/entry_\d+", entry.name)) and not entry.attrs
        self.definition = str(value(entry, "definition") or "").lower()
        self.instruments = [*groups_of([entry], "instrument"), entry]
        self.samples = groups_of([entry, entry.file], "sample")
        self.home = [entry, *groups_above(entry.file, array.name)][-1]
        every = groups_of(self.instruments, "detector")
        self.has_rivals = len(every) > 1
        self.detectors = self._detectors(every)
        self.findings: list[Finding] = []

    def header(self, all_bits: bool = False) -> Header:
        """With `all_bits`, a pixel is bad whichever bit of its mask is set."""
        basis = self._basis()
        header = self._beam().filled_from(self._camera(basis))
        faults = -1 if all_bits else _CXI_FAULTS if self.is_cxi else _NEXUS_FAULTS
        header = replace(header, mask=self._mask(faults), positions=self._positions(basis))
        for dark in self._fields(self.detectors, "data_dark"):
            name = f"{self.name}:{dark.name.lstrip('/')}"
            self.findings.append(found.file_dark_unused({"dark": name}))
        if any(np.any(keys[()]) for keys in self._fields(self.detectors, "image_key")):
            self.findings.append(found.frames_outside_the_scan())
        return header.noting(*self.findings)

    def _detectors(self, every: list[h5py.Group]) -> list[h5py.Group]:
        """The groups that describe the detector of these frames, the most specific first."""
        dataset = self.array.dataset
        own = [g for g in every if g == self.home or member(g, "data") == dataset]
        own += [g for g in every if is_reshaped(member(g, "data"), dataset)]
        number = re.search(r"_\d+$", self.home.name)
        own = own or [g for g in every if number and g.name.endswith(number[0])] or every[:1]
        own += [member(group, "detectorSpecific") for group in own]
        if isinstance(self.array, Channel):
            own = [member(g, f"{self.array.channel}_channel") for g in own if g] + own
        return [group for group in own if isinstance(group, h5py.Group)]

    def _fields(self, groups: Sequence[h5py.Group], *keys: str) -> Iterator[h5py.Dataset]:
        for item in (member(group, key) for group in groups for key in keys):
            if isinstance(item, h5py.Dataset) and item.size and item.dtype.kind in "buif":
                yield item

    def _in_si(self, field: h5py.Dataset, kind: FileKind) -> NDArray | None:
        """Only CXI lets a unit go without saying."""
        stated = unit_text(field)
        known = unit_of(stated or (_SI[kind] if self.is_cxi else ""))
        if known and known[0] == kind and field.size <= 6 * MAX_FRAMES:
            return Hdf5Array(self.name, field.name, field).load().astype(float) * known[1]
        if not stated.lower().endswith("gev"):
            self.findings.append(found.field_unit_unknown(field.name, stated))
        return None

    def _constant(self, field: h5py.Dataset, values: NDArray) -> NDArray | None:
        """The value that all rows repeat."""
        usual = np.median(values, axis=0)
        if not np.isfinite(usual).all() or not usual.any():
            return None
        if np.abs(values - usual).max() <= _CONSTANT * np.abs(usual).max():
            return usual
        self.findings.append(found.field_varies(field.name))
        return None

    def _quantity(self, groups: Sequence[h5py.Group], kind: FileKind, *keys: str) -> float | None:
        for field in self._fields(groups, *keys):
            values = self._in_si(field, kind)
            usual = None if values is None else self._constant(field, values.ravel())
            if usual is not None and usual > 0:
                return float(usual)
        return None

    def _beam(self) -> Header:
        sources = groups_of(self.instruments, "source")
        beams = groups_of(self.instruments + self.samples, "beam")
        beams += groups_of(self.instruments, "monochromator")
        header, energy_ev = Header(), self._quantity(beams, "energy", *_ENERGIES)
        if not energy_ev and (length := self._quantity(beams + sources, "length", *_WAVELENGTHS)):
            return beam_of_wavelength(length)
        # In CXI the source's energy is a photon's, but in NeXus it may be the storage ring's.
        energy_ev = energy_ev or self._quantity(sources, "energy", "energy")
        if energy_ev is None:
            return header
        if energy_ev > HIGHEST_BEAM_EV:
            return header.noting(found.file_energy_implausible())
        particles = " ".join(str(value(source, "probe")) for source in sources).lower()
        if "electron" in particles or re.search("x-?ray|photon", particles):
            return header.stating(energy_ev=energy_ev, xray="electron" not in particles)
        if self.is_cxi or self.definition.startswith(("nxmx", "nxptycho", "nxcxi")):
            return beam_of_energy(energy_ev)
        return header.stating(energy_ev=energy_ev)

    def _basis(self) -> NDArray | None:
        """The steps from a pixel to the next row's and the next column's, in metres."""
        for field in self._fields(self.detectors, "basis_vectors"):
            values = self._in_si(field, "length") if field.ndim >= 2 else None
            if values is not None and values.shape[-2:] in ((2, 3), (3, 2), (3, 3)):
                values = values.swapaxes(-1, -2) if values.shape[-1] == 2 else values
                basis = self._constant(field, values[..., -2:, :].reshape(-1, 2, 3))
                return basis if basis is not None and np.cross(*basis).any() else None
        modules = groups_of(self.detectors, "detector_module") + groups_of(self.detectors, "module")
        steps = []
        for key in ("slow_pixel_direction", "fast_pixel_direction"):
            size = self._quantity(modules[:1], "length", key)
            vector = value(member(modules[0], key), "vector") if size else None
            if size is None or vector is None or np.shape(vector) != (3,):
                return None
            steps.append(size * np.asarray(vector))
        return np.array(steps) if np.cross(steps[0], steps[1]).any() else None

    def _camera(self, basis: NDArray | None) -> Header:
        height, width = (self._quantity(self.detectors, "length", f"{a}_pixel_size") for a in "yx")
        # Some files give directions alone, as vectors of length 1.
        if basis is not None and (lengths := np.linalg.norm(basis, axis=1)).max() < 0.1:
            height, width = height or float(lengths[0]), width or float(lengths[1])
        distance = self._quantity(self.detectors, "length", "distance", "detector_distance")
        return camera(distance or self._distance_by_place(basis), height, width)

    def _distance_by_place(self, basis: NDArray | None) -> float | None:
        """The distance from the specimen to the plane in which the detector lies."""
        normal = np.cross(*(_UPRIGHT if basis is None else basis))
        normal /= np.linalg.norm(normal)
        for field in self._fields(self.detectors, "corner_position"):
            values = self._in_si(field, "length") if field.shape[-1:] == (3,) else None
            depth = None if values is None else self._constant(field, (values @ normal).ravel())
            if depth is not None:
                return abs(float(depth))
        depths = [
            (self._quantity([field.parent], "length", field.name) or 0) * (vector @ normal)
            for field, vector in self._translations(self.detectors)
        ]
        return abs(sum(depths)) or None

    def _translations(self, parents: list[h5py.Group]) -> Iterator[tuple[h5py.Dataset, NDArray]]:
        """The motors in these groups' NXtransformations, each with its direction."""
        for group in groups_of(parents, "transformations"):
            for key in group:
                for field in self._fields([group], key):
                    vector = value(field, "vector")
                    if np.shape(vector) != (3,):
                        vector = np.eye(3)["xyz".index(key)] if key in tuple("xyz") else None
                    if vector is not None and value(field, "transformation_type") != "rotation":
                        yield field, np.asarray(vector, float)

    def _mask(self, faults: int) -> NDArray | None:
        """NeXus adds up pixel_mask, pixel_mask_2 and so on."""
        good, is_binary = None, True
        for group in self.detectors:
            keys = [key for key in group if re.fullmatch(r"mask|pixel_mask(_\d+)?", key)]
            for field in self._fields([group], *keys):
                if field.shape[-2:] != self.source.frame_shape:
                    self.findings.append(found.file_mask_misfits(field.name, field.shape))
                    continue
                flags = Hdf5Array(self.name, field.name, field)
                passed = mostly(flags, lambda values: values.astype(np.int64) & faults == 0)
                good = passed if good is None else good & passed
                is_binary &= bool(mostly(flags, lambda values: values <= 1).all())
        if good is None or good.mean() >= 0.5:
            return good
        # Against the standard, some programs write 1 for a good pixel.
        is_used = good.mean() > (0.1 if is_binary else 0)
        self.findings.append(found.file_mask_mostly_bad(1 - good.mean(), is_used))
        return good if is_used else None

    def _positions(self, basis: NDArray | None) -> NDArray | None:
        """The probe's place along the detector's rows and columns, from the sample's (x, y, z)."""
        tables = groups_of([self.entry, self.entry.file], "data")
        if self.home not in self.detectors:
            tables.insert(0, self.home)
        places = [*tables, *groups_of(self.samples, "geometry"), *self.samples, *self.detectors]
        moves = self._listed_moves(places)
        if moves is None:
            moves = self._motor_moves(tables)
        if moves is None:
            return None
        directions = _UPRIGHT if basis is None else basis / np.linalg.norm(basis, axis=1)[:, None]
        if not np.isfinite(moves).all() or not np.ptp(moves, axis=0).any():
            self.findings.append(found.file_positions_void())
            return None
        return -moves @ directions.T[: moves.shape[1]]

    def _listed_moves(self, groups: list[h5py.Group]) -> NDArray | None:
        count, misfit = self.source.count, None
        for field in self._fields(groups, "translation"):
            width = field.size // count
            if field.ndim < 2 or width not in (2, 3) or field.size % count:
                misfit = field if field.size > 3 else misfit
            elif (values := self._in_si(field, "length")) is not None:
                is_rows = values.shape[-1] == width
                return values.reshape(count, width) if is_rows else values.reshape(width, count).T
        if misfit is not None:
            self.findings.append(found.file_positions_misfit(misfit.name, misfit.shape, count))
        return None

    def _motor_moves(self, tables: list[h5py.Group]) -> NDArray | None:
        """Add up the sample's motors, which have directions, or else the plot's x and y."""
        candidates = [list(self._translations(self.samples))]
        for group in tables + self.samples:
            fields = [next(self._fields([group], key), None) for key in "xy"]
            if all(field is not None for field in fields):
                candidates.append(list(zip(fields, np.eye(3), strict=False)))
        for motors in candidates:
            paths = [(self._along_scan(field), vector) for field, vector in motors]
            moving = [np.outer(path, vector) for path, vector in paths if path is not None]
            if len(moving) >= 2:
                return sum(moving[1:], moving[0])
        return None

    def _along_scan(self, field: h5py.Dataset) -> NDArray | None:
        """The motor's place at each frame. In a raster it may be stored once a row or column."""
        shape, axis = self.source.scan_shape, None
        if field.size != self.source.count:
            if shape is None or field.ndim != 1 or "ptycho" not in self.definition:
                return None
            names = axis_names(self.array.dataset, self.home)[:2]
            own = [k for k, key in enumerate(names) if key and member(self.home, key) == field]
            fitting = [k for k in own or (0, 1) if shape[k] == field.size]
            if len(fitting) != 1:
                return None
            axis = fitting[0]
        values = self._in_si(field, "length")
        if values is None or shape is None:
            return None if values is None else values.ravel()
        if axis is not None:
            return np.broadcast_to(np.expand_dims(values, 1 - axis), shape).ravel()
        return (values.T if values.shape != shape == values.shape[::-1] else values).ravel()


def is_reshaped(one: object, other: h5py.Dataset) -> bool:
    """Whether these are a raster and its frames as a flat stack, which NXcxi_ptycho both holds."""
    return (
        isinstance(one, h5py.Dataset)
        and {one.ndim, other.ndim} == {3, 4}
        and (one.size, one.shape[-2:]) == (other.size, other.shape[-2:])
    )
