"""Threads and MPI ranks: their speed, their cost in quality, and what they cannot share.

    python benchmarks/scaling.py speed [--side 32] [--size 256]
    python benchmarks/scaling.py quality scan.h5 [--ranks 1 2 4 8]
    python benchmarks/scaling.py model [--visit-ms 0.6]
    python benchmarks/scaling.py adaptive [--folder scans] [--thin] [--ranks 8 64]

`speed` needs two idle cores. `quality` takes the scan that rotavirus.py does.
`model` extrapolates LoRePIE to 256 ranks. `adaptive` plays each rank of the default method in
turn, on 128 x 128 frames of 128 x 128 with 6 slices and 6 modes: see staged_ranks.py.
"""

import argparse
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rotavirus import GEOMETRY, UnseenFrames
from staged_ranks import NETWORK_BYTES_PER_S, NETWORK_LATENCY_S, Stage
from thick import large_scan
from threadpoolctl import threadpool_limits

import ptypy_lorepie
from ptypy_lorepie.model.scan import Scan, copies
from ptypy_lorepie.parallel.memory import keep_freed_memory
from ptypy_lorepie.parallel.pool import WorkerPool, share_out
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.selection import flags_of
from ptypy_lorepie.solver.survey.sign import with_sign
from ptypy_lorepie.solver.sweep import default_merges

COMMAND = [sys.executable, "-m", "ptypy_lorepie"]
# Given, so that no search is timed, and every number of ranks runs the same thing.
PAPER = "--keep-amplitude 0.05 --keep-phase 0.05 --object-step 0.03 --probe-step 0.01"
FULL_SIDE, FULL_SIZE = 127, 256
PARTS = {
    "refresh": ("a subset, with a refresh", 10, 0),
    "subset": ("a sweep on a subset", 12, 0),
    "all": ("a sweep over all frames", 21, 20),
    "trial": ("the trial of the sign", 0, 0),
}
"""Of a run: its words, the sweep that stands for it, and the sweep at which the subsets ended."""
_WARMING_SWEEPS = 3


def run(*words: object, ranks: int = 0) -> tuple[str, float]:
    """The output and the wall time of a command, under mpiexec if `ranks` is given."""
    start = time.perf_counter()
    line = [*(["mpiexec", "-n", ranks] if ranks else []), *words]
    done = subprocess.run(list(map(str, line)), check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout, time.perf_counter() - start


def as_flags(settings: dict[str, Any]) -> list[str]:
    valued = (f"--{k.replace('_', '-')}={v}" for k, v in settings.items() if k != "transpose")
    return [*valued, "--transpose" if settings["transpose"] else "--no-transpose"]


def speed(args: argparse.Namespace) -> None:
    scan = ptypy_lorepie.simulate(frame_size=args.size, scan_shape=(args.side, args.side))
    layouts = {"1 worker": (0, 1), "2 workers": (0, 2), "2 ranks": (2, 1)}
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder) / "scan.npy", Path(folder) / "out.ptyr"
        np.save(data, scan.frames)
        job = [*COMMAND, "reconstruct", data, "-o", output, "--overwrite", *as_flags(scan.settings)]
        job += ["--method", args.method, "--iterations", args.iterations]
        job += PAPER.split() * (args.method == "lorepie")
        seconds: dict[str, list[tuple[float, float]]] = {name: [] for name in layouts}
        for _ in range(args.rounds):
            for name, (ranks, workers) in layouts.items():
                _, wall = run(*job, "--workers", workers, ranks=ranks)
                seconds[name].append((ptypy_lorepie.load_result(output).seconds, wall))
    print(f"{args.method}, {args.side}^2 frames of {args.size}^2, {args.iterations} sweeps")
    medians = {name: np.median(times, axis=0) for name, times in seconds.items()}
    for name, (sweeps, wall) in medians.items():
        gains = medians["1 worker"] / (sweeps, wall)
        print(
            f"{name:10} sweeps {sweeps:.1f} s {gains[0]:.2f}x, command {wall:.1f} s {gains[1]:.2f}x"
        )
    print(f"--help     {statistics.median(run(*COMMAND, '--help')[1] for _ in range(5)):.2f} s")


def quality(args: argparse.Namespace) -> None:
    unseen, first = UnseenFrames(args.scan), None
    flags = [*as_flags(GEOMETRY), "--every=3", "--bin=2", "--method=lorepie", *PAPER.split()]
    with tempfile.TemporaryDirectory() as folder:
        for ranks in args.ranks:
            output = Path(folder) / f"{ranks}.ptyr"
            run(
                *COMMAND, "reconstruct", args.scan, "-o", output, *flags, "--workers=1", ranks=ranks
            )
            found = unseen.validate(ptypy_lorepie.load_result(output))
            first = first or found
            lead, error = found.lead_over(first)
            print(f"{ranks} ranks: validation {found.score:.4f}, lead {lead:+.4f} +- {error:.4f}")


class MeteredPool(WorkerPool):
    """Notes the bytes that it would add up over the ranks, if it had others."""

    summed = 0

    def sum(self, array: NDArray) -> NDArray:
        self.summed += array.nbytes
        return array


def model(args: argparse.Namespace) -> None:
    # The four corners of the paper's raster span the same object as all of it.
    optics = {"frame_size": FULL_SIZE, "scan_shape": (FULL_SIDE, FULL_SIDE), "every": FULL_SIDE - 1}
    corners = ptypy_lorepie.simulate(specimen="empty", **optics)
    scan = prepare(corners.frames, Settings.from_user(**corners.settings)).start()
    sent, seconds = [], []
    for merges in (1, 1, 21):
        pool, start = MeteredPool(workers=2), time.process_time()
        Pie(0.03, 0.01, Denoiser(), merges=merges).sweep([scan], pool, 0)
        sent.append(pool.summed)
        seconds.append(time.process_time() - start)
    size, local = (sent[2] - sent[1]) / 20, (seconds[2] - seconds[1]) / 20
    print(
        f"measured: object {scan.obj.shape[1:]}, {size:,.0f} bytes and {local * 1e3:.1f} ms a merge"
    )
    print("model: ranks, merges, seconds a sweep, speed-up")
    alone = FULL_SIDE**2 * args.visit_ms / 1e3
    for ranks in (2, 8, 32, 64, 128, 256):
        network = 2 * size / NETWORK_BYTES_PER_S + 6 * math.log2(ranks) * NETWORK_LATENCY_S
        for merges in sorted({1, default_merges(ranks)}):
            sweep = alone / ranks + merges * (local + network)
            print(f"{ranks:4} {merges:2} {sweep:7.3f} {alone / sweep:6.1f}x")


def adaptive(args: argparse.Namespace) -> None:
    """The default method on the large scan of thick.py, or with --thin on one of particles."""
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as scratch:
        scan = thin_scan() if args.thin else large_scan(args.folder or Path(scratch), args.repeats)
    begun = Adaptive()
    for index in range(_WARMING_SWEEPS):
        begun.sweep([scan], WorkerPool(), index)
    print(f"{len(scan.frames):,} frames, probe {scan.probe.shape}, object {scan.obj.shape}")
    print(f"{'':24} ranks  seconds  of them network  MB sent  speed-up")
    alone: dict[str, float] = {}
    for ranks in (1, *args.ranks):
        for name, tally in staged(scan, begun, ranks, args.parts):
            seconds, megabytes = tally["seconds"], tally["sent"] / 1e6
            print(
                f"{PARTS[name][0]:24} {ranks:5} {seconds:8.3f} {tally['network']:16.3f}",
                f"{megabytes:8.1f} {alone.setdefault(name, seconds) / seconds:9.1f}",
                flush=True,
            )


def thin_scan() -> Scan:
    scan = ptypy_lorepie.simulate(rotation="30deg")
    settings = Settings.from_user(**scan.settings)
    return Run(prepare(scan.frames, settings.for_method()), settings, WorkerPool()).scan


def staged(scan: Scan, begun: Adaptive, ranks: int, parts: list[str]) -> Iterator[tuple[str, Any]]:
    """The ranks share the frames as the command deals them, and go on where `begun` is."""
    stage, shares = Stage(ranks), share_out(scan.centres_px, ranks)
    scans = [copies([scan.subset(flags_of(own, len(scan.frames)))]) for own in shares]
    methods, state = [Adaptive() for _ in shares], begun.state()
    state["held_0_flags"] = state["held_0_flags"][np.concatenate(shares)]
    for method in methods:
        method.restore(state)

    def act(name: str, pool: WorkerPool) -> None:
        method, own, (_, sweep, subset_sweeps) = methods[pool.rank], scans[pool.rank], PARTS[name]
        if name == "trial":
            with_sign(own[0], pool, subpixel=True)
        else:
            method._control.sweeps, method._control.subset_sweeps = sweep, subset_sweeps
            method._control.least_misfit = np.inf  # Or the step might be left out.
            method.sweep(own, pool, sweep)

    # The first sweep after a restoration is like a refresh, whatever its number.
    for name in dict.fromkeys(["refresh", *parts]):
        yield name, stage.play(partial(act, name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    jobs = parser.add_subparsers(required=True)
    tasks = speed, quality, model, adaptive
    parsers = {job: jobs.add_parser(job.__name__) for job in tasks}
    for job, each in parsers.items():
        each.set_defaults(job=job)
    for name, default in (("side", 32), ("size", 256), ("iterations", 50), ("rounds", 3)):
        parsers[speed].add_argument(f"--{name}", type=int, default=default)
    parsers[speed].add_argument("--method", default="lorepie")
    parsers[quality].add_argument("scan", type=Path)
    parsers[quality].add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parsers[model].add_argument("--visit-ms", type=float, default=0.6, help="from speed.py")
    parsers[adaptive].add_argument("--folder", type=Path, help="keeps the scan of thick.py")
    parsers[adaptive].add_argument("--repeats", type=int, default=2, help="of it, along each axis")
    parsers[adaptive].add_argument("--thin", action="store_true")
    parsers[adaptive].add_argument("--ranks", type=int, nargs="+", default=[64])
    parsers[adaptive].add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    with threadpool_limits(1):
        args.job(args)


if __name__ == "__main__":
    main()
