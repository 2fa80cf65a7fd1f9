"""Write a 4-D array row by row, as a microscope does. Run it as a second process:

    python slow_writer.py KIND FRAMES.npy TARGET --pause SECONDS

TARGET ends in .mib for merlin, in _master.h5 for dectris, in .npy for memmap, and else in .h5.
A line is printed at each pause, and the scan is whole only after the last. With --pause -1 the
writer waits for a line on its input instead, so that a test can step it.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from readers.scan_files import write_merlin


def merlin(cube, target):
    """The header comes first. The stream is flushed in the middle of a frame too."""
    rows, columns = cube.shape[:2]
    header = {"Frames in Acquisition (Number)": rows * columns, "ScanX": columns, "ScanY": rows}
    with tempfile.TemporaryDirectory() as folder:
        whole = write_merlin(Path(folder, "scan.mib"), cube, hdr=header)
        target.with_suffix(".hdr").write_bytes(whole.with_suffix(".hdr").read_bytes())
        content = whole.read_bytes()
    size = len(content) // rows
    with target.open("wb", buffering=0) as file:
        for row in range(rows):
            yield
            file.write(content[file.tell() : (row + 1) * size + 100 * (row % 2)])


def hdf5(cube, target, swmr=False, **options):
    """One dataset of the final shape, in a file that stays open."""
    with h5py.File(target, "w", libver="latest" if swmr else None, **options) as file:
        data = file.create_dataset("data", cube.shape, cube.dtype, chunks=(1, 1, *cube.shape[2:]))
        if swmr:
            file.swmr_mode = True
        yield
        for row, frames in enumerate(cube):
            data[row] = frames
            file.flush()
            yield


def reopened(cube, target, growing=False):
    """The file is closed between rows, so a reader's lock would make this fail."""
    with h5py.File(target, "w") as file:
        rows, row_shape = len(cube), cube.shape[1:]
        most = (None, *row_shape) if growing else None
        file.create_dataset("data", (0 if growing else rows, *row_shape), cube.dtype, maxshape=most)
    for row, frames in enumerate(cube):
        yield
        with h5py.File(target, "a") as file:
            if growing:
                file["data"].resize(row + 1, axis=0)
            file["data"][row] = frames


def dectris(cube, target):
    """The master links to all data files before they exist. Each takes two rows."""
    rows, columns = cube.shape[:2]
    parts = [cube[row : row + 2] for row in range(0, rows, 2)]
    names = [target.name.replace("_master.", f"_data_{k + 1:06}.") for k in range(len(parts))]
    with h5py.File(target.with_name(target.name.replace("_master.", ".")), "w") as file:
        file.create_group("STEM Metadata").attrs.update(NumPixelsX=columns, NumPixelsY=rows)
    with h5py.File(target, "w") as file:
        for number, name in enumerate(names, 1):
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink(name, "/entry/data/data")
        specific = file.create_group("entry/instrument/detector/detectorSpecific")
        specific.update({"nimages": 1, "ntrigger": rows * columns})
    shape = cube.shape[2:]
    for name, part in zip(names, parts, strict=True):
        yield
        with h5py.File(target.with_name(name), "w") as file:
            data = file.create_dataset(
                "entry/data/data", (0, *shape), cube.dtype, maxshape=(None, *shape)
            )
            for frames in part:
                data.resize(len(data) + columns, axis=0)
                data[-columns:] = frames
                file.flush()
                yield


def memmap(cube, target):
    """The file has its full size from the start."""
    data = np.lib.format.open_memmap(target, "w+", cube.dtype, cube.shape)
    for row, frames in enumerate(cube):
        yield
        data[row] = frames
        data.flush()


KINDS = {
    "merlin": merlin,
    "hdf5": hdf5,
    "dectris": dectris,
    "swmr": lambda cube, target: hdf5(cube, target, swmr=True),
    "unlocked": lambda cube, target: hdf5(cube, target, locking=False),
    "reopened": reopened,
    "growing": lambda cube, target: reopened(cube, target, growing=True),
    "memmap": memmap,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("frames", type=Path)
    parser.add_argument("target", type=Path)
    parser.add_argument("--pause", type=float, default=0.2)
    given = parser.parse_args()
    for _ in KINDS[given.kind](np.load(given.frames), given.target):
        print("paused", flush=True)
        if given.pause < 0:
            sys.stdin.readline()
        else:
            time.sleep(given.pause)


if __name__ == "__main__":
    main()
