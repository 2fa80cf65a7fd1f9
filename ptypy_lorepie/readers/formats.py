"""Which reader opens which file. Its first bytes decide, and its suffix only if they cannot."""

import fnmatch
import glob
import os
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..findings import flag
from ..paths import user_path
from ..reading import explained
from .compressed import PACKERS, unpacked
from .container import Container
from .empad import open_empad_raw, open_empad_xml
from .folder import CAMERA_SUFFIXES, is_pattern, open_folder
from .gatan import open_gatan
from .matlab import open_matlab
from .merlin import open_merlin
from .mrc import MRC_SUFFIXES, byte_order, open_mrc
from .numpy_files import open_npy, open_npz
from .objects import frames_in_object
from .rosetta import ROSETTA_SUFFIXES, is_safe, open_rosetta, plugin_for
from .source import FrameSource
from .writers import START_BYTES, stamp, superblock, unchanged
from .zarr_stores import ZarrStore, is_store, is_zipped_store

SUFFIXES = {
    *(".h5", ".hdf5", ".hdf", ".nxs", ".emd", ".hspy", ".cxi", ".ptyd", ".mat", ".npy", ".npz"),
    *(".tif", ".tiff", ".png", ".mib", ".xml", ".raw", ".dm3", ".dm4", ".gz", ".bz2", ".xz"),
    *(".ndata", ".ndata1", ".nhdf"),
    *CAMERA_SUFFIXES,
}
_LFS = b"version https://git-lfs"


class UnknownFormat(InputError):
    """The file is none of the binary formats. It may yet be a table in text."""


def open_frames(data: Any, *, dataset: str | None = None) -> FrameSource:
    """The frames in a file, a folder or an array. `dataset` chooses among a file's cubes."""
    if isinstance(data, str | os.PathLike):
        with explained(str(data)):
            path, name = split_name(data)
            if path.is_dir() and not is_store(path):
                return open_folder(path, dataset, SUFFIXES, _frames_in_file)
            if pattern := series_of_header(path):
                return open_folder(path.parent, pattern, SUFFIXES, _frames_in_file)
        if dataset and is_pattern(dataset) and fnmatch.fnmatch(path.name.lower(), dataset.lower()):
            dataset = None  # It has chosen this file from a folder.
        return _frames_in_file(path, dataset or name or None)
    if dataset:
        raise InputError(f"dataset '{dataset}' chooses within a file, but the data are an array.")
    with explained("the array"):
        return frames_in_object(data)


def split_name(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file and the array's name in "file.h5:name". A colon may be part of a path too."""
    whole = user_path(path)
    if not whole.exists():
        for colon in re.finditer(":", str(whole)):
            file = Path(str(whole)[: colon.start()])
            if file.is_file() or is_store(file):
                return file, str(whole)[colon.end() :].replace(os.sep, "/")
    return whole, ""


def series_of_header(path: Path) -> str | None:
    """The pattern of the numbered files into which Merlin has split this .hdr file's scan."""
    is_split = path.suffix == ".hdr" and path.is_file() and not path.with_suffix(".mib").exists()
    if not is_split:
        return None
    stem = glob.escape(path.stem)
    # The files of scan1.hdr are not those of scan10.hdr.
    return f"{stem}[!0-9]*.mib" if any(path.parent.glob(f"{stem}[0-9]*.hdr")) else f"{stem}*.mib"


def is_hdf5(start: bytes) -> bool:
    return bool(superblock(start))


def _frames_in_file(path: Path, dataset: str | None) -> FrameSource:
    with explained(str(path)), ExitStack() as resources:
        opened = open_file(str(path), path, resources)
        if isinstance(opened, Container):
            opened = opened.frames(dataset)
        elif dataset:
            raise InputError(f"{path} holds one scan, with no name: leave out {flag('dataset')}.")
        opened.resources.enter_context(resources.pop_all())
        return opened


def open_file(name: str, path: Path, resources: ExitStack) -> Container | FrameSource:
    """The file's named arrays or, if it is a detector's stream, its frames."""
    if is_store(path):
        return ZarrStore(name, path, resources)
    resources.enter_context(unchanged(name, lambda: stamp(path)))
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    suffix = path.suffix.lower()
    if not start:
        raise InputError(
            f"{name} is empty (0 bytes). Copy it again, or wait until it has been written."
        )
    if suffix == ".raw" and (ripple := path.with_suffix(".rpl")).is_file():
        return open_file(str(ripple), ripple, resources)
    if _is_for_rosetta(path, start) and (plugin := plugin_for(name, path)):
        return open_rosetta(name, path, plugin)
    if (start[208:211] == b"MAP" or suffix in MRC_SUFFIXES) and (order := byte_order(start)):
        return open_mrc(name, path, order, resources)
    if suffix == ".raw":
        return open_empad_raw(name, path, resources)
    if is_hdf5(start):
        from .hdf5 import open_hdf5

        return open_hdf5(name, path, start.startswith(b"MATLAB"), resources)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG")):
        from .images import open_png, open_tiff

        return (open_png if start.startswith(b"\x89") else open_tiff)(name, path, resources)
    if start.startswith(tuple(PACKERS)):
        with unpacked(name, path, start, resources) as copy:
            return open_file(name, copy, resources)
    if start.startswith(b"\x93NUMPY"):
        return open_npy(name, path, resources)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return (ZarrStore if is_zipped_store(path) else open_npz)(name, path, resources)
    if start.startswith(b"MQ1,"):
        return open_merlin(name, path, resources)
    if start.startswith(b"HDR,"):
        return open_file(str(path.with_suffix(".mib")), path.with_suffix(".mib"), resources)
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return open_matlab(name, path, resources)
    if start.startswith((b"\0\0\0\3", b"\0\0\0\4")):
        return open_gatan(name, path, resources)
    if suffix == ".xml":
        return open_empad_xml(name, path, resources)
    # Text is left to the reader of tables, whatever its suffix.
    is_text = b"\0" not in start or suffix in (".csv", ".txt")
    is_other = suffix in ROSETTA_SUFFIXES or (suffix not in SUFFIXES and not is_text)
    is_other = (is_other or _is_packed_mrc(start)) and not start.startswith(_LFS)
    if is_other and (plugin := plugin_for(name, path)):
        return open_rosetta(name, path, plugin)
    raise _unknown(name, path, start)


def _is_for_rosetta(path: Path, start: bytes) -> bool:
    """Formats on top of HDF5 and .npz. Without RosettaSciIO their bare arrays are still read."""
    if path.suffix.lower() == ".app5" and is_hdf5(start):
        return is_safe("Topspin")
    if path.suffix == ".prz" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:  # Older files pickle their metadata.
            return "meta_data_json.npy" in archive.namelist() and is_safe("PantaRhei")
    return False


def _is_packed_mrc(start: bytes) -> bool:
    """MRCZ adds a thousand times its compressor's number to the mode."""
    return 1000 <= int.from_bytes(start[12:16], "little") < 10_000 and start[208:211] == b"MAP"


def _unknown(name: str, path: Path, start: bytes) -> InputError:
    if start.startswith(_LFS):
        return InputError(f"{name} is a Git LFS pointer, and not the data. Run: git lfs pull")
    if path.suffix.lower() in SUFFIXES:
        return InputError(
            f"{name} ({path.stat().st_size:,} bytes) does not begin as a {path.suffix} file does. "
            "It is damaged or misnamed: copy or export it again."
        )
    return UnknownFormat(
        f"{name} is in no format that can be read. These can: HDF5 (also NeXus, EMD, .hspy, ARINA, "
        ".ptyd, .cxi and stempy), Zarr, .npy, .npz, .mat, TIFF, MRC, Merlin .mib, EMPAD .xml, "
        "folders of frames and, with the 'formats' extra, .dm4 and what RosettaSciIO reads."
    )
