"""A thick scan of real size: the command beside an earlier release, and one pass over the frames.

    git worktree add ../release a6ac407
    python benchmarks/thick.py command ../release [--folder scans] [--cores 1 2] [--runs 3]
    python benchmarks/thick.py rate [--folder scans] [--cores 1 2]

The scan is simulated: 64 x 64 frames of 128 x 128 from a crystal of 12 nm, under a probe with a
source of 0.6 A. The command gets energy, semi-angle, step and thickness, and fits 6 slices and 6
probe modes. `rate` takes each frame four times, which makes 128 x 128 of them.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
from threadpoolctl import threadpool_limits
from whole_scan import TRUTH

import ptypy_lorepie
from ptypy_lorepie import metrics
from ptypy_lorepie.model.scan import Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.gradient_pass import gradient_pass, rounded_shifts

GIVEN = {"energy": "300keV", "semiangle": "21mrad", "step": "0.4A", "thickness": "12nm"}
HIDDEN = {"defocus": "5nm", "rotation": "20deg", "transpose": False}
SPECIMEN = {"specimen": "crystal", "source_size": "0.6A", "fluence": "100000e/A2"}
MODEL = {"slices": 6, "probe_modes": 6}
SIDE, FRAME_SIZE = 64, 128


def cached_scan(folder: Path) -> tuple[Path, SimpleNamespace]:
    """The scan's file, and its truth, which is kept apart so that the command cannot read it."""
    path, truth = folder / f"thick_{SIDE}.h5", folder / f"thick_{SIDE}_truth.npz"
    if not truth.exists():
        start = time.perf_counter()
        scan = ptypy_lorepie.simulate(
            scan_shape=(SIDE, SIDE), frame_size=FRAME_SIZE, **GIVEN, **HIDDEN, **SPECIMEN
        )
        print(f"Simulated {path} in {time.perf_counter() - start:.0f} s", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w") as file:
            file["data"] = scan.frames
        np.savez(truth, **{name: getattr(scan, name) for name in TRUTH})
    with np.load(truth) as stored:
        return path.resolve(), SimpleNamespace(**{name: stored[name][()] for name in TRUTH})


def large_scan(folder: Path, repeats: int = 2) -> Scan:
    """As the solver starts it, with the frames laid side by side so many times along each axis."""
    with h5py.File(cached_scan(folder)[0]) as file:
        frames = np.tile(file["data"][()], (repeats, repeats, 1, 1))
    settings = Settings.from_user(**GIVEN, **HIDDEN, **MODEL)
    return Run(prepare(frames, settings.for_method()), settings, WorkerPool()).scan


def quality(truth: SimpleNamespace, result: ptypy_lorepie.Result) -> tuple[float, float]:
    """The phase's correlation with the truth, and the share of the true phase that comes out."""
    *waves, inside = metrics.align(truth, result)
    true, found = (np.angle(wave[inside] * wave[inside].mean().conj()) for wave in waves)
    return np.corrcoef(true, found)[0, 1], np.polyfit(true, found, 1)[0]


def seconds(checkout: Path, scan: Path, output: Path, cores: int, *more: str) -> list[float]:
    """On the clock, and of the processor."""
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in (GIVEN | MODEL).items()]
    words = ["reconstruct", str(scan), "-o", str(output), "--overwrite", *flags, *more]
    allowed, before = sorted(os.sched_getaffinity(0))[:cores], os.times()
    subprocess.run(
        [sys.executable, "-m", "ptypy_lorepie", *words],
        cwd=checkout,  # Python finds the package in the folder that it runs in.
        check=True,
        capture_output=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    spent = np.subtract(os.times(), before)
    return [spent[4], spent[2] + spent[3]]


def command(args: argparse.Namespace, folder: Path) -> None:
    """The checkouts take turns, after a short run of each that compiles its kernels."""
    (scan, truth), output = cached_scan(folder), folder.resolve() / "thick_result.ptyr"
    checkouts = {"release": args.release, "now": Path(__file__).resolve().parents[1]}
    for checkout in checkouts.values():
        seconds(checkout, scan, output, max(args.cores), "--every=4", "--iterations=10")
    times: dict[tuple[str, int], list[float]] = {}
    for cores in args.cores * args.runs:
        for name, checkout in checkouts.items():
            clock, processor = seconds(checkout, scan, output, cores)
            times.setdefault((name, cores), []).append(clock)
            result = ptypy_lorepie.load_result(output)
            print(
                f"{name:8} on {cores}: {clock:6.1f} s, {processor:6.1f} s of the processor,",
                f"{len(result.errors)} sweeps,",
                "correlation {:.4f}, slope {:.3f}".format(*quality(truth, result)),
                flush=True,
            )
    median = {key: statistics.median(each) for key, each in times.items()}
    for cores in args.cores:
        print(
            f"On {cores}: {median['release', cores] / median['now', cores]:.2f} times as fast as",
            f"the release, and {median['now', args.cores[0]] / median['now', cores]:.2f} times",
            f"as fast as on {args.cores[0]}",
        )


def rate(args: argparse.Namespace, folder: Path) -> None:
    """The gradient in the slices and the modes, over all frames."""
    scan = large_scan(folder)
    scan.instrument.measured("poisson_offset", 0.1)
    count, shifts = len(scan.frames), rounded_shifts(scan.shifts_px())
    few = scan.subset(np.arange(count) < 1)
    gradient_pass(few, WorkerPool(), np.zeros(1, int), shifts[:1])  # Compiles the kernel.
    for cores in args.cores * args.runs:
        start, processor = time.perf_counter(), time.process_time()
        with threadpool_limits(1):
            gradient_pass(scan, WorkerPool(workers=cores), np.arange(count) % 2, shifts)
        print(
            f"{count:,} frames on {cores}: {time.perf_counter() - start:.1f} s a pass,",
            f"{time.process_time() - processor:.1f} s of the processor",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    jobs = parser.add_subparsers(required=True)
    for job in (command, rate):
        each = jobs.add_parser(job.__name__)
        each.set_defaults(job=job)
        each.add_argument("--folder", type=Path, help="keeps the scan and the last result")
        each.add_argument("--cores", type=int, nargs="+", default=[1, 2])
        each.add_argument("--runs", type=int, default=1)
        if job is command:
            each.add_argument("release", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        args.job(args, args.folder or Path(scratch))


if __name__ == "__main__":
    main()
