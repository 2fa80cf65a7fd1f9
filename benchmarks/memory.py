"""Time and peak memory of `lorepie reconstruct` on a scan, and on one with ten times the frames.

    python benchmarks/memory.py [--side 40] [--bin 2] [--method lorepie] [--ranks 2]

The defaults end at the paper's size, 127 x 127 frames of 256 x 256. The scans are written to a
temporary folder as compressed HDF5, by repeating a small simulation. Linux and macOS only.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import ptypy_lorepie

TILE = 8
ALLOWANCE_MB = 500


def write_scan(path: Path, tile: np.ndarray, side: int) -> None:
    shape = tile.shape[2:]
    with h5py.File(path, "w") as file:
        frames = file.create_dataset(
            "data", (side, side, *shape), tile.dtype, chunks=(1, 1, *shape), compression="gzip"
        )
        frames[:TILE, :TILE] = tile
        for row, column in np.ndindex(side, side):
            _, packed = frames.id.read_direct_chunk((row % TILE, column % TILE, 0, 0))
            frames.id.write_direct_chunk((row, column, 0, 0), packed)


def run(command: list[str]) -> tuple[float, float]:
    """The seconds that `command` took, and the peak resident MB of its largest process."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        job = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(job.pid, 0)
        if status:
            log.seek(0)
            raise SystemExit(log.read())
    scale = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * scale / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=40, help="of the smaller scan")
    parser.add_argument("--bin", type=int, default=1)
    parser.add_argument("--iterations", type=int, default=2)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--method")
    args = parser.parse_args()
    if args.side < TILE:
        parser.error(f"--side must be at least {TILE}")

    # A turned scan needs a larger object, as the paper's does.
    tile = ptypy_lorepie.simulate(scan_shape=(TILE, TILE), frame_size=256, rotation="-120.5deg")
    flags = [f"--bin={args.bin}", f"--iterations={args.iterations}", "--overwrite"]
    flags += [f"--method={args.method}"] if args.method else []
    for name in ("energy", "semiangle", "step", "defocus", "rotation"):
        flags.append(f"--{name}={tile.settings[name]}")
    launcher = ["mpiexec", "-n", str(args.ranks)] if args.ranks > 1 else []

    print("frames  held MB  peak MB  limit MB  seconds  ms a frame")
    with tempfile.TemporaryDirectory() as folder:
        scan, result = Path(folder, "scan.h5"), Path(folder, "out.ptyr")
        command = [*launcher, sys.executable, "-m", "ptypy_lorepie", "reconstruct", str(scan)]
        command += ["-o", str(result), "--no-transpose", *flags]
        write_scan(scan, tile.frames, TILE)
        run(command)  # Fills the compiler's cache.
        for side in (args.side, math.ceil(args.side * math.sqrt(10))):
            write_scan(scan, tile.frames, side)
            seconds, peak = run(command)
            held = side**2 * tile.frames[0, 0].nbytes / args.bin**2 / args.ranks / 1e6
            print(
                f"{side**2:6}  {held:7.0f}  {peak:7.0f}  {1.25 * held + ALLOWANCE_MB:8.0f}  "
                f"{seconds:7.1f}  {1e3 * seconds / side**2:10.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
