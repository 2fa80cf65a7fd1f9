"""Time and peak memory of `lorepie reconstruct` on large scans, beside an earlier release.

    git worktree add ../release a6ac407
    python benchmarks/memory.py [--scan paper sparse wide] [--release ../release] [--folder scans]

"paper" has 127 x 127 frames of 256 x 256. "sparse", of a counting detector, has 512 x 512 frames of
128 x 128, and "wide" as many of 256 x 256, which are 17 GB. The frames are Poisson draws from the
expected frames of a periodic specimen, in a plain HDF5 file that --folder keeps for the next run.
A scan that a release refuses, as it does one that would not fit, is shown so. Linux and macOS only.
"""

import argparse
import math
import os
import statistics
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
    "wide": {"side": 512, "frame_size": 256, "counts": 300, "step_px": 3, "defocus": "3um"},
}
WARM_UP_SIDE = 2 * TILE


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
    shares = np.cumsum(expected.reshape(TILE, TILE, -1), axis=2, dtype=float)
    frames = np.empty((side, math.prod(shape)), np.uint8)
    with h5py.File(unfinished := path.with_suffix(".part"), "w") as file:
        data = file.create_dataset("data", (side, side, *shape), np.uint8)
        for row in range(side):
            frames[:] = 0
            for column, frame in enumerate(frames):
                share = shares[row % TILE, column % TILE]
                hits = np.searchsorted(share, share[-1] * np.sort(rng.random(rng.poisson(counts))))
                np.add.at(frame, hits, np.uint8(1))
            data[row] = frames.reshape(side, *shape)
    unfinished.rename(path)


def run(command: list[str], checkout: Path) -> tuple[float, float] | str:
    """The seconds that it took and the peak resident MB of its largest process, or its refusal."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        # Python finds the package in the folder that it runs in.
        job = subprocess.Popen(command, cwd=checkout, stdout=log, stderr=log)
        _, status, usage = os.wait4(job.pid, 0)
        if status:
            log.seek(0)
            return "".join(log.readlines()[-1:]).strip() or f"ended with status {status}"
    scale = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * scale / 1e6


def measure(name: str, args: argparse.Namespace, folder: Path, result: Path) -> None:
    kind = SCANS[name]
    tile = periodic_scan(kind["frame_size"], kind["step_px"], kind["defocus"])
    side = args.side or kind["side"]
    flags = ["-o", str(result), "--overwrite", "--no-transpose", f"--bin={args.bin}"]
    flags += [f"--iterations={args.iterations}"] if args.iterations else []
    flags += [f"--method={args.method}"] if args.method else []
    for key in ("energy", "semiangle", "step", "defocus", "rotation"):
        flags.append(f"--{key}={tile.settings[key]}")
    launcher = ["mpiexec", "-n", str(args.ranks)] if args.ranks > 1 else []
    checkouts = {"release": args.release} if args.release else {}
    checkouts["now"] = Path(__file__).resolve().parents[1]

    def turns(side: int) -> list[tuple[float, float] | str]:
        if not (scan := folder / f"{name}_{side}.h5").exists():
            write_scan(scan, tile.frames, side, kind["counts"])
        command = [*launcher, sys.executable, "-m", "ptypy_lorepie", "reconstruct", str(scan)]
        return [run([*command, *flags], checkout) for checkout in checkouts.values()]

    turns(WARM_UP_SIDE)  # Fills the compiler's cache.
    rounds = [turns(side) for _ in range(args.runs)]
    pixels = side**2 * kind["frame_size"] ** 2
    print(f"{name}: {side**2:,} frames of {kind['frame_size']} pixels, {pixels / 1e9:.1f} GB")
    times = []
    for label, outcomes in zip(checkouts, zip(*rounds, strict=True), strict=True):
        if refusals := [each for each in outcomes if isinstance(each, str)]:
            print(f"  {label:8} {refusals[0]}", flush=True)
            continue
        seconds, peaks = zip(*outcomes, strict=True)
        times.append(statistics.median(seconds))
        ratio = f", {times[1] / times[0]:.2f} times the release's" if len(times) > 1 else ""
        print(f"  {label:8} peak {max(peaks):6,.0f} MB, {times[-1]:6.1f} s{ratio}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scan", nargs="+", choices=SCANS, default=["paper"])
    parser.add_argument("--release", type=Path, help="a checkout, which takes turns with this one")
    parser.add_argument("--folder", type=Path, help="keeps the scans")
    parser.add_argument("--side", type=int, help="of the scan, in frames")
    parser.add_argument("--bin", type=int, default=1)
    parser.add_argument("--iterations", type=int, default=2, help="0 leaves it to the command")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--method")
    parser.add_argument("--runs", type=int, default=1, help="the median time counts")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.folder or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.scan:
            measure(name, args, folder, Path(scratch, "out.ptyr"))


if __name__ == "__main__":
    main()
