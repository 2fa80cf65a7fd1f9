"""Time and peak memory of `lorepie reconstruct` on a scan, and on one with ten times the frames.

    python benchmarks/memory.py [--scan sparse] [--method lorepie] [--ranks 2]

The "paper" scan ends at 127 x 127 frames of 256 x 256, and the "sparse" one, of a counting
detector, at 512 x 512 frames of 128 x 128. Their frames are Poisson draws from the expected frames
of a periodic specimen, written to a temporary folder as HDF5. Linux and macOS only.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import ndimage

import ptypy_lorepie

TILE = 16
"""The specimen's period, in steps."""
SCANS = {
    "paper": {"side": 127, "frame_size": 256, "counts": 22_000, "step_px": 7, "defocus": "13um"},
    "sparse": {"side": 512, "frame_size": 128, "counts": 300, "step_px": 3, "defocus": "3um"},
}


def periodic_scan(frame_size: int, step_px: int, defocus: str) -> Any:
    """One period of the expected frames."""
    optics = {"frame_size": frame_size, "defocus": defocus, "noise": False}
    pixel_size = ptypy_lorepie.simulate(scan_shape=(2, 2), specimen="empty", **optics).pixel_size
    period = TILE * step_px
    dots = np.random.default_rng(0).random((period, period)) < 0.01
    phase = np.tile(
        8 * ndimage.gaussian_filter(1.0 * dots, 2, mode="wrap"), [3 + frame_size // period] * 2
    )
    step = f"{step_px * pixel_size * 1e9}nm"
    return ptypy_lorepie.simulate(specimen=phase, scan_shape=(TILE, TILE), step=step, **optics)


def write_scan(path: Path, expected: np.ndarray, side: int, counts: float) -> None:
    """Electrons are drawn one by one, which is quicker than a draw for each pixel."""
    rng, shape = np.random.default_rng(0), expected.shape[2:]
    pixels = math.prod(shape)
    shares = np.cumsum(expected.reshape(TILE, TILE, -1), axis=2, dtype=float)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", (side, side, *shape), np.uint8)
        for row in range(side):
            frames = np.empty((side, pixels), np.uint8)
            for column, frame in enumerate(frames):
                share = shares[row % TILE, column % TILE]
                hits = np.searchsorted(share, share[-1] * np.sort(rng.random(rng.poisson(counts))))
                frame[:] = np.bincount(hits, minlength=pixels)
            data[row] = frames.reshape(side, *shape)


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
    parser.add_argument("--scan", choices=SCANS, default="paper")
    parser.add_argument("--side", type=int, help="of the larger scan")
    parser.add_argument("--bin", type=int, default=1)
    parser.add_argument("--iterations", type=int, default=2)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--method")
    args = parser.parse_args()
    kind = SCANS[args.scan]
    largest = args.side or kind["side"]

    tile = periodic_scan(kind["frame_size"], kind["step_px"], kind["defocus"])
    flags = [f"--bin={args.bin}", f"--iterations={args.iterations}", "--overwrite"]
    flags += [f"--method={args.method}"] if args.method else []
    for name in ("energy", "semiangle", "step", "defocus", "rotation"):
        flags.append(f"--{name}={tile.settings[name]}")
    launcher = ["mpiexec", "-n", str(args.ranks)] if args.ranks > 1 else []

    print("frames  held MB  peak MB  seconds  ms a frame")
    with tempfile.TemporaryDirectory() as folder:
        scan, result = Path(folder, "scan.h5"), Path(folder, "out.ptyr")
        command = [*launcher, sys.executable, "-m", "ptypy_lorepie", "reconstruct", str(scan)]
        command += ["-o", str(result), "--no-transpose", *flags]
        write_scan(scan, tile.frames, TILE, kind["counts"])
        run(command)  # Fills the compiler's cache.
        for side in (round(largest / math.sqrt(10)), largest):
            write_scan(scan, tile.frames, side, kind["counts"])
            seconds, peak = run(command)
            held = side**2 * tile.frames[0, 0].size / args.bin**2 / args.ranks / 1e6
            print(
                f"{side**2:6}  {held:7.0f}  {peak:7.0f}  "
                f"{seconds:7.1f}  {1e3 * seconds / side**2:10.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
