"""The default command's time, beside that of an earlier release.

    git worktree add ../release a6ac407
    python benchmarks/beside_release.py ../release --whole scans/whole_127.h5 --gallery FOLDER

The two take turns, after a run of each that compiles its kernels. Both get energy, semi-angle and
step. For a thick scan the release is also told the thickness. whole_scan.py makes the whole scan.
"""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from whole_scan import GIVEN

THIN, THICK = ("mos2_defocus_10000", "pores_mof"), ("zeolite20_1000", "tilt_sodalite", "heavy_gaas")


def seconds(checkout: Path, scan: Path, settings: dict[str, str], folder: Path) -> float:
    flags = [f"--{name}={value}" for name, value in settings.items()]
    command = ["reconstruct", str(scan), "-o", str(folder / "out.ptyr"), "--overwrite", *flags]
    start = time.perf_counter()
    # Python finds the package in the folder that it runs in.
    subprocess.run(
        [sys.executable, "-m", "ptypy_lorepie", *command],
        cwd=checkout,
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start


def scans(args: argparse.Namespace, folder: Path) -> Iterator[tuple[Path, dict, dict]]:
    """Each with the settings for both, and those for the release alone."""
    if args.whole:
        yield args.whole.resolve(), GIVEN, {}
    for name in args.names if args.gallery else ():
        with np.load(args.gallery / f"{name}.npz") as case:
            np.save(path := folder / f"{name}.npy", case["frames"])
            geometry, extra = (json.loads(str(case[key])) for key in ("geometry", "extra"))
        told = {} if name in THIN else {"thickness": f"{extra['thickness_A']}A"}
        yield path, {key: geometry[key] for key in GIVEN}, told


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--whole", type=Path)
    parser.add_argument("--gallery", type=Path)
    parser.add_argument("--names", nargs="+", default=[*THIN, *THICK])
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, here = Path(name), Path(__file__).resolve().parents[1]
        for checkout in (args.release, here):
            compileall.compile_dir(checkout / "ptypy_lorepie", quiet=2)  # As pip would have.
        for number, (scan, given, told) in enumerate(scans(args, folder)):
            rounds = [
                (
                    seconds(args.release, scan, given | told, folder),
                    seconds(here, scan, given, folder),
                )
                for _ in range(args.runs + (number == 0))
            ]
            then, now = map(statistics.median, zip(*rounds[-args.runs :], strict=True))
            print(
                f"{scan.stem:22} {then:5.1f} s, now {now:5.1f} s: {now / then:.2f} times",
                flush=True,
            )


if __name__ == "__main__":
    main()
