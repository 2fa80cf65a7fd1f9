"""Quantities that an HDF5 file of no particular layout states, with their units."""

import re
from collections.abc import Iterator
from dataclasses import replace

import h5py

from ...units import FileKind, unit_of
from ..header import Header
from ..scales import HIGHEST_BEAM_EV, beam_of_energy, beam_of_wavelength, camera, positive
from .datasets import member, unit_text, value

# Defocus and rotation are only named: no two programs agree on their signs.
_NAMES: dict[tuple[str, FileKind], str] = {
    ("photon", "energy"): r"photonenergy",
    ("energy", "energy"): r"(beam|incident|electron)?energy",
    ("voltage", "energy"): r"(accel[a-z]*|high|beam)?voltage|hightension",
    ("wavelength", "length"): r"(incident)?wavelength",
    ("semiangle", "angle"): r"(convergence|conv|probe)?semi(convergence)?angle",
    ("step", "length"): r"(scan)?step(size)?",
    ("detector_pixel", "angle"): r"detectorpixel(size)?",
    ("reciprocal_pixel", "reciprocal"): r"(detector|reciprocal|q|k)pixel(size)?",
    ("distance", "length"): r"(detector)?distance",
    ("pitch", "length"): r"xpixelsize",
    ("height", "length"): r"ypixelsize",
}
_METADATA_GROUP = re.compile(
    r"meta.*|param.*|calibration|microscope|instrument|beam|source|monochromator|detector", re.I
)
_LARGEST_GROUP = 200


def stated_near(file: h5py.File, path: str, with_camera: bool) -> Header:
    """What is stated on the dataset at `path`, in the groups above it and in their metadata.

    A number without a unit is ignored, as on the command line.
    """
    found: dict[str, float] = {}
    entries: list[tuple[str, object]] = []
    parts = path.split("/")
    for depth in range(len(parts), -1, -1):
        node = member(file, "/".join(parts[:depth]) or "/")
        if node is None:
            continue
        for key, number, unit in _entries(node, depth=3):
            entries.append((key, number))
            known = unit_of(unit)
            for (quantity, kind), pattern in _NAMES.items():
                is_named = re.fullmatch(pattern, re.sub(r"[^a-z]", "", key.lower()))
                size = is_named and known and known[0] == kind and positive(number, known[1])
                if size and (kind != "energy" or size < HIGHEST_BEAM_EV):
                    found.setdefault(quantity, size)
    header = Header().stating(energy_ev=found.get("voltage") or found.get("energy"))
    if "photon" in found and "voltage" not in found:
        header = beam_of_energy(found["photon"])
    if "wavelength" in found and "voltage" not in found:
        header = beam_of_wavelength(found["wavelength"])
    header = header.stating(
        **{key: found.get(key) for key in ("semiangle", "step", "detector_pixel")}
    )
    if with_camera:
        header = header.filled_from(camera(*map(found.get, ("distance", "height", "pitch"))))
    return replace(header, reciprocal_pixel=found.get("reciprocal_pixel")).naming_unread(entries)


def _entries(node: h5py.HLObject, depth: int) -> Iterator[tuple[str, object, str]]:
    """Name, number and unit of each value, in every way of writing them that there is."""
    keys = list(node) if isinstance(node, h5py.Group) and len(node) <= _LARGEST_GROUP else []
    for key in [*node.attrs, *keys]:
        item = member(node, key) if key in keys else None
        if isinstance(item, h5py.Group):
            if depth and _METADATA_GROUP.fullmatch(key):
                yield from _entries(item, depth - 1)
            continue
        stated = value(node, key)
        if isinstance(stated, str) and (
            text := re.fullmatch(r"([\d.]+(?:e[-+]?\d+)?)(.+)", stated)
        ):
            yield key, text[1], text[2]  # energy = "300 keV"
        yield key, stated, "" if item is None else unit_text(item)
        if unit := value(node, f"{key}_units") or value(node, f"{key}_unit"):
            yield key, stated, str(unit)
        if suffixed := re.fullmatch(r"(.+)[_ ]([^_ ]+)", key):
            yield suffixed[1], stated, suffixed[2]  # energy_keV = 300
