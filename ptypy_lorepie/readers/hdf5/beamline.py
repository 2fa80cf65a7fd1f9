"""What a NeXus or CXI entry states of its beam, detector and scan.

The fields are those of NXdetector, NXbeam, NXmx and NXcxi_ptycho, and of CXI 1.6.
"""

import math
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
from .datasets import Hdf5Array, axis_names, member, mostly, scaled, scaling, unit_text, value
from .transformations import STILL, Motor, Motors, chains, place

# The lower bits of a mask are faults. The higher ones only annotate, as "has signal" does.
_CXI_FAULTS, _NEXUS_FAULTS = 0xFFF, 0xFFFF
_SI: dict[FileKind, str] = {"length": "m", "energy": "J"}
_CONSTANT = 1e-2
"""How far a value that is logged for every frame may stray."""
_UPRIGHT = np.array([[0.0, -1, 0], [-1, 0, 0]])
"""Down a column and along a row of the detector, in the laboratory's (x, y, z)."""
_LEVEL = math.sin(math.radians(2))
"""A detector that leans less distorts its patterns by under a thousandth."""
_UNTURNED = ([1, 0, 0, 0, 1, 0], [-1, 0, 0, 0, -1, 0])
"""The direction cosines that the older NXgeometry and CXI's geometry give an upright part."""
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
        self.modules = groups_of(self.detectors, "detector_module")
        self.modules = list(dict.fromkeys(self.modules + groups_of(self.detectors, "module")))
        self.findings: list[Finding] = []
        self.motors = Motors(self._in_si, self.findings)

    def header(self, all_bits: bool = False) -> Header:
        """With `all_bits`, a pixel is bad whichever bit of its mask is set."""
        basis, mount = self._basis()
        header = self._beam().filled_from(self._camera(basis, mount))
        self._name_the_rest(basis, mount, header.geometry.pixel_pitch or 0)
        faults = -1 if all_bits else _CXI_FAULTS if self.is_cxi else _NEXUS_FAULTS
        header = replace(header, mask=self._mask(faults), positions=self._positions(basis))
        for dark in self._fields(self.detectors, "data_dark"):
            name = f"{self.name}:{dark.name.lstrip('/')}"
            self.findings.append(found.file_dark_unused({"dark": name}))
        if any(np.any(keys[()]) for keys in self._fields(self.detectors, "image_key")):
            self.findings.append(found.frames_outside_the_scan())
        offset, factor = scaling(self.array.dataset, is_signal=True)
        if np.any(offset) or np.ptp(factor):  # One factor for all counts is only a gain.
            self._not_applied(self.array.dataset, "has an offset or scaling_factor for its counts")
        if value(self.home, "data_space") == "real":
            self.findings.append(found.frames_are_images())
        return header.noting(*self.findings)

    def _not_applied(self, field: h5py.HLObject, effect: str, *settings: str) -> None:
        self.findings.append(found.field_not_applied(field.name, effect, dict.fromkeys(settings)))

    def _name_the_rest(self, basis: NDArray | None, mount: list[Motor], pitch: float) -> None:
        """Warn of all in the detector's geometry that its `basis`, on this `mount`, leaves out."""
        # CXI's vectors hold every turn already.
        is_listed = basis is not None and list(self._fields(self.detectors, "basis_vectors"))
        for motor in chains(mount + self._stage(self.detectors)):
            if motor.angle and motor not in mount and not is_listed:
                self._not_applied(motor.field, _turns("the detector", motor.angle), "rotation")
            if not motor.is_rotation and np.ptp(motor.values) > pitch:
                self._not_applied(motor.field, "moves the detector during the scan")
        if basis is not None:
            down, across = basis / np.linalg.norm(basis, axis=1)[:, None]
            if max(abs(down @ across), abs(down[2]), abs(across[2])) > _LEVEL:
                turns = "".join(f", by {motor.field.name}" for motor in mount if motor.angle)
                self._not_applied(self.detectors[0], f"is tilted or skewed to the beam{turns}")
        elif axis_names(self.array.dataset, self.home)[-2:] == ["x", "y"]:
            self._not_applied(self.array.dataset, "has its axes as x, y", "rotation", "transpose")
        if len(self.modules) > 1:
            self._not_applied(self.modules[1], "gives a further module a place of its own")
        for field in self._fields(self.detectors, "polar_angle"):
            angles = self._in_si(field, "angle") if np.any(field[()]) else None
            if angles is not None and abs(math.sin(np.median(angles))) > _LEVEL:
                self._not_applied(field, "puts the detector beside the beam")
        geometries = groups_of([] if basis is not None else self.detectors, "geometry")
        for field in self._fields(geometries, "orientation", "orientation/value"):
            cosines = np.ravel(field[()])[:6]
            if len(cosines) == 6 and not np.isclose(cosines, _UNTURNED, atol=STILL).all(1).any():
                self._not_applied(field, "turns the detector", "rotation", "transpose")

    def _stage(self, parts: list[h5py.Group]) -> list[Motor]:
        """The motors that these `depends_on`, and all others in their NXtransformations."""
        listed = self.motors.within(groups_of(parts, "transformations"))
        return chains(self.motors.under(parts) + listed)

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
        known = unit_of(stated or (_SI.get(kind, "") if self.is_cxi else ""))
        if known and known[0] == kind and field.size <= 6 * MAX_FRAMES:
            return scaled(field, Hdf5Array(self.name, field.name, field).load()) * known[1]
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

    def _basis(self) -> tuple[NDArray | None, list[Motor]]:
        """The steps to the next row and the next column, in metres, and the motors under them."""
        for field in self._fields(self.detectors, "basis_vectors"):
            values = self._in_si(field, "length") if field.ndim >= 2 else None
            if values is not None and values.shape[-2:] in ((2, 3), (3, 2), (3, 3)):
                values = values.swapaxes(-1, -2) if values.shape[-1] == 2 else values
                basis = self._constant(field, values[..., -2:, :].reshape(-1, 2, 3))
                return basis if basis is not None and np.cross(*basis).any() else None, []
        steps, mount = [], []
        for key in ("slow_pixel_direction", "fast_pixel_direction"):
            size = self._quantity(self.modules[:1], "length", key)
            axis = self.motors.at(self.modules[0][key]) if size else None
            if size is None or axis is None:
                return None, []
            steps.append(size * axis.direction)
            mount.append(axis.base)
        return (np.array(steps), chains(mount)) if np.cross(*steps).any() else (None, [])

    def _camera(self, basis: NDArray | None, mount: list[Motor]) -> Header:
        height, width = (self._quantity(self.detectors, "length", f"{a}_pixel_size") for a in "yx")
        # Some files give directions alone, as vectors of length 1.
        if basis is not None and (lengths := np.linalg.norm(basis, axis=1)).max() < 0.1:
            height, width = height or float(lengths[0]), width or float(lengths[1])
        distance = self._quantity(self.detectors, "length", "distance", "detector_distance")
        normal = np.cross(*(_UPRIGHT if basis is None else basis))
        normal /= np.linalg.norm(normal)
        own = [mount, self.motors.under(self.detectors)]
        chain = next((motors for motors in own if place(motors) @ normal), [])
        placed = self._depth(chain, normal)
        if distance and placed and not math.isclose(distance, placed, rel_tol=_CONSTANT):
            effect = f"is at {placed:.4g} m by its transformations, not at its distance"
            self._not_applied(self.detectors[0], effect, "detector_pixel")
        distance = distance or self._corner_depth(normal) or placed
        return camera(distance or self._depth(self._stage(self.detectors), normal), height, width)

    def _corner_depth(self, normal: NDArray) -> float | None:
        for field in self._fields(self.detectors, "corner_position"):
            values = self._in_si(field, "length") if field.shape[-1:] == (3,) else None
            depth = None if values is None else self._constant(field, (values @ normal).ravel())
            if depth is not None:
                return abs(float(depth))
        return None

    def _depth(self, motors: list[Motor], normal: NDArray) -> float | None:
        """The distance from the specimen to the plane in which these motors put the detector."""
        depth = float(place(motors) @ normal)
        if not depth or not math.isfinite(depth):
            return None
        return abs(depth - np.nan_to_num(place(self.motors.under(self.samples))) @ normal)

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
        moves = self._moves(places, tables)
        if moves is None:
            return None
        directions = _UPRIGHT if basis is None else basis / np.linalg.norm(basis, axis=1)[:, None]
        if not np.isfinite(moves).all() or not np.ptp(moves, axis=0).any():
            self.findings.append(found.file_positions_void())
            return None
        return -moves @ directions.T[: moves.shape[1]]

    def _moves(self, places: list[h5py.Group], tables: list[h5py.Group]) -> NDArray | None:
        """The sample's travel: by a list in one of `places`, by its motors, or by a plot's axes."""
        stage, own = self._stage(self.samples), self.motors.under(self.samples)
        motors = stage if self._stage_moves(own) is None else own
        moves, by_stage, applied = self._listed_moves(places), self._stage_moves(motors), []
        # A list beside the motors may repeat their readings, whichever way they point.
        if by_stage is not None and (moves is None or any(motor.angle for motor in motors)):
            moves, applied = by_stage, own + chains(m for m in motors if not m.is_rotation)
        elif moves is None:
            moves = self._plotted_moves(tables)
        moving = [motor for motor in stage if not motor.is_rotation and np.ptp(motor.values)]
        if applied or (moves is None and not self.source.scan_shape):
            for field in (m.field for m in moving if self._along_scan(m.field, m.values) is None):
                misfit = found.file_positions_misfit(field.name, field.shape, self.source.count)
                self.findings.append(misfit)
        # A beam that scans a still sample does so alike at any tilt.
        for motor in stage if moving or moves is not None else ():
            if motor.angle and motor not in applied:
                self._not_applied(motor.field, _turns("the sample", motor.angle), "positions")
        for field in self._fields(self.samples, "rotation_angle"):
            angles = self._in_si(field, "angle") if np.any(field[()]) else None
            if angles is not None and np.ptp(angles) > 2 * STILL:
                self.findings.append(found.field_varies(field.name))
        return moves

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

    def _stage_moves(self, motors: list[Motor]) -> NDArray | None:
        """Add up the travel of the sample's motors, each along its direction."""
        sliding = [motor for motor in motors if not motor.is_rotation]
        paths = [(self._along_scan(each.field, each.values), each.direction) for each in sliding]
        moving = [np.outer(path, direction) for path, direction in paths if path is not None]
        return sum(moving[1:], moving[0]) if len(moving) >= 2 else None

    def _plotted_moves(self, tables: list[h5py.Group]) -> NDArray | None:
        """The fields x and y, which have no directions but those of their names."""
        for group in tables + self.samples:
            fields = list(self._fields([group], "x", "y"))
            if len(fields) == 2 and all(self._along_scan(f, f[()]) is not None for f in fields):
                x, y = (self._in_si(field, "length") for field in fields)
                if x is not None and y is not None:
                    return np.transpose([*map(self._along_scan, fields, (x, y))])
        return None

    def _along_scan(self, field: h5py.Dataset, values: NDArray) -> NDArray | None:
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
        if shape is None:
            return np.ravel(values)
        if axis is not None:
            return np.broadcast_to(np.expand_dims(values, 1 - axis), shape).ravel()
        return (values.T if values.shape != shape == values.shape[::-1] else values).ravel()


def _turns(part: str, angle: float) -> str:
    return f"turns {part} by {math.degrees(angle):.4g} degrees"


def is_reshaped(one: object, other: h5py.Dataset) -> bool:
    """Whether these are a raster and its frames as a flat stack, which NXcxi_ptycho both holds."""
    return (
        isinstance(one, h5py.Dataset)
        and {one.ndim, other.ndim} == {3, 4}
        and (one.size, one.shape[-2:]) == (other.size, other.shape[-2:])
    )
