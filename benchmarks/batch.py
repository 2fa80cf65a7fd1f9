"""The time and memory of a batch, beside a command for each scan.

    python benchmarks/batch.py FOLDER [--rotavirus scan.h5] [--many 40]

It writes eight scans into FOLDER: simulations, or parts of the real scan. `ceiling` is what two
cores give two commands that share nothing, which bounds what they can give a batch.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil

from ptypy_lorepie import simulate

OPTICS = ["--energy=300keV", "--semiangle=1.03mrad", "--step=3.125nm", "--quiet"]


def write_scans(folder: Path, rotavirus: Path | None) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"scan_{number}.npy" for number in range(8)]
    for number, path in enumerate(paths):
        if rotavirus:
            with h5py.File(rotavirus) as file:
                row, column = (16 * each for each in divmod(number, 3))
                np.save(path, file["data"][row : row + 32, column : column + 32])
        else:
            defocus = f"{12 + number / 4}um"
            scan = simulate(scan_shape=(40, 40), rotation="20deg", defocus=defocus, seed=number)
            np.save(path, scan.frames)
    return paths


def timed(*jobs: tuple[set[int], list]) -> tuple[float, float]:
    """The seconds and the peak megabytes of commands that run side by side, each on its cores."""
    start, peak, running = time.perf_counter(), 0, []
    for cores, words in jobs:
        command = [sys.executable, "-m", "ptypy_lorepie", *map(str, words), *OPTICS, "--overwrite"]
        running.append(
            psutil.Popen(
                command,
                stderr=subprocess.DEVNULL,
                preexec_fn=lambda own=cores: os.sched_setaffinity(0, own),
            )
        )
    while psutil.wait_procs(running, 0.5)[1]:
        with suppress(psutil.Error):
            family = [each for own in running for each in (own, *own.children(recursive=True))]
            peak = max(peak, sum(each.memory_info().rss for each in family))
    return time.perf_counter() - start, peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rotavirus", type=Path)
    parser.add_argument("--many", type=int, help="also the memory of a night of so many scans")
    arguments = parser.parse_args()
    folder, cores = arguments.folder, sorted(os.sched_getaffinity(0))[:2]
    scans, one, two = write_scans(folder / "night", arguments.rotavirus), {cores[0]}, set(cores)

    def batch(name: str, *paths: Path) -> list:
        shutil.rmtree(folder / name, ignore_errors=True)
        return ["batch", *paths, "-o", folder / name]

    def command(scan: Path) -> list:
        return ["reconstruct", scan, "-o", folder / "alone.ptyr"]

    timed((two, command(scans[0])))  # It compiles.
    seconds = {}
    for name, own in (("one", one), ("two", two)):
        alone = np.mean([timed((own, command(scan)))[0] for scan in scans[::3]])
        seconds[name], peak = timed((own, batch("out", *scans)))
        each = seconds[name] / len(scans)
        print(
            f"{name} core(s): a command {alone:.1f} s, a scan of the batch {each:.1f} s "
            f"({each / alone:.2f}), peak {peak:.0f} MB",
            flush=True,
        )
    print(f"two cores over one: {seconds['one'] / seconds['two']:.2f}", flush=True)
    apart = [({core}, command(scans[0])) for core in cores]
    apart[1][1][-1] = folder / "beside.ptyr"
    print(f"ceiling: {2 * timed(apart[0])[0] / timed(*apart)[0]:.2f}", flush=True)
    if arguments.many:
        (many := folder / "many").mkdir(exist_ok=True)
        for number in range(arguments.many):
            with suppress(FileExistsError):
                os.link(scans[number % len(scans)], many / f"scan_{number}.npy")
        print(f"{arguments.many} scans: peak {timed((two, batch('out', many)))[1]:.0f} MB")


if __name__ == "__main__":
    main()
