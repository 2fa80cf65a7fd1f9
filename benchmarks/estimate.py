"""The memory that `lorepie inspect` foresees, beside the true peak of the same run.

    python benchmarks/estimate.py [NAME ...]

The scans are those of memory.py at other sizes, and a simulated crystal. In the run "survey" that
turns out thick, so its peak belongs near the second figure of `inspect`. Linux and macOS only.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
from memory import periodic_scan, run, write_scan

import ptypy_lorepie

CHECKOUT = Path(__file__).resolve().parents[1]
# Frames along a side, their pixels along a side, the step in object pixels, and counts in a frame.
SCANS = {
    "small": (10, 48, 4, 3000),
    "many": (200, 32, 2, 300),
    "wide": (96, 64, 14, 2000),
    "large": (72, 256, 7, 20_000),
    "fine": (8, 512, 12, 50_000),
    "medium": (32, 128, 10, 5000),
    "crystal": None,
}
RUNS = {
    "small": ("small", ""),
    "many frames": ("many", "--iterations=3"),
    "wide object": ("wide", "--iterations=10"),
    "wide, 3 workers": ("wide", "--iterations=2 --workers=3"),
    "wide, slices": ("wide", "--iterations=2 --thickness=6um --slices=4"),
    "wide, ePIE": ("wide", "--iterations=1 --method=epie"),
    "wide, LoRePIE": ("wide", "--iterations=1 --method=lorepie --workers=3"),
    "half sets": ("medium", "--iterations=1 --method=epie --half-sets"),
    "positions": ("medium", "--iterations=12 --refine-positions"),
    "slices, modes": ("medium", "--iterations=1 --thickness=9um --slices=10 --probe-modes=3"),
    "reduced": ("large", "--iterations=2 --workers=2"),
    "not reduced": ("large", "--iterations=1 --no-reduce"),
    "large probe": ("fine", "--iterations=2 --probe-modes=5 --workers=2"),
    "survey": ("crystal", ""),
}


def written(name: str, path: Path) -> list[str]:
    """Write the scan, and return the flags of its geometry."""
    if sizes := SCANS[name]:
        side, frame_size, step_px, counts = sizes
        scan = periodic_scan(frame_size, step_px, f"{min(frame_size / 12, 13):.1f}um")
        write_scan(path, scan.frames, side, counts)
    else:
        scan = ptypy_lorepie.simulate(
            specimen="crystal", thickness="12nm", scan_shape=(20, 20), frame_size=48, step="0.5A"
        )
        with h5py.File(path, "w") as file:
            file["data"] = scan.frames
    keys = "energy", "semiangle", "step", "defocus", "rotation"
    return [f"--{key}={scan.settings[key]}" for key in keys] + ["--no-transpose"]


def foreseen(report: str) -> list[float]:
    found = re.findall(r"(?:Memory:|takes) about ([\d.,]+) ([MG])B", report)
    return [float(size.replace(",", "")) * {"M": 1, "G": 1000}[unit] for size, unit in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of the runs: {'; '.join(RUNS)}")
    names, geometry = parser.parse_args().names or RUNS, {}
    lorepie = sys.executable, "-m", "ptypy_lorepie"
    print(f"{'run':16}  estimate MB  peak MB  ratio  with the survey's finds")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            scan, flags = RUNS[name]
            path = Path(folder, f"{scan}.h5")
            if scan not in geometry:
                # A command's peak begins at that of the process that starts it.
                with ProcessPoolExecutor(1) as other:
                    geometry[scan] = other.submit(written, scan, path).result()
            words = [str(path), *geometry[scan], "--workers=1", *flags.split()]
            # This also compiles the kernels.
            inspect = [*lorepie, "inspect", *words, "-o", str(Path(folder, "look.png"))]
            said = subprocess.run(inspect, cwd=CHECKOUT, capture_output=True, text=True, check=True)
            output = "-o", str(Path(folder, "out.ptyr")), "--overwrite"
            outcome = run([*lorepie, "reconstruct", *words, *output], CHECKOUT)
            if isinstance(outcome, str):
                raise SystemExit(outcome)
            (estimate, *most), peak = foreseen(said.stdout), outcome[1]
            figures = f"{estimate:11,.0f}  {peak:7,.0f}  {estimate / peak:5.2f}"
            print(f"{name:16}  {figures}", *(f"{each:7,.0f}" for each in most), flush=True)


if __name__ == "__main__":
    main()
