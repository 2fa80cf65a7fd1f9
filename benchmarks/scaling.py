"""Threads and MPI ranks: their speed, their cost in quality, and the size of a merge.

    python benchmarks/scaling.py speed [--side 32] [--size 256]
    python benchmarks/scaling.py quality scan.h5 score.py [--ranks 1 2 4 8]
    python benchmarks/scaling.py model [--visit-ms 0.6]

`speed` needs two idle cores. `quality` takes the rotavirus scan and a script that scores a .ptyr.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import ptypy_lorepie
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.sweep import default_merges

COMMAND = [sys.executable, "-m", "ptypy_lorepie"]
ROTAVIRUS = (
    "--energy 300keV --semiangle 1.03mrad --step 3.125nm --detector-pixel 16.54urad "
    "--defocus 13.3um --rotation -120.5deg --transpose --every 3 --bin 2 --method lorepie"
)
# Given, so that no search is timed, and every number of ranks runs the same thing.
PAPER = "--keep-amplitude 0.05 --keep-phase 0.05 --object-step 0.03 --probe-step 0.01"
FULL_SIDE, FULL_SIZE = 127, 256
NETWORK_BYTES_PER_S, NETWORK_LATENCY_S = 10e9, 5e-6


def run(*words: object, ranks: int = 0) -> tuple[str, float]:
    """The output and the wall time of a command, under mpiexec if `ranks` is given."""
    start = time.perf_counter()
    line = [*(["mpiexec", "-n", ranks] if ranks else []), *words]
    done = subprocess.run(list(map(str, line)), check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout, time.perf_counter() - start


def speed(args: argparse.Namespace) -> None:
    scan = ptypy_lorepie.simulate(frame_size=args.size, scan_shape=(args.side, args.side))
    flags = [f"--{k.replace('_', '-')}={v}" for k, v in scan.settings.items() if k != "transpose"]
    layouts = {"1 worker": (0, 1), "2 workers": (0, 2), "2 ranks": (2, 1)}
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder) / "scan.npy", Path(folder) / "out.ptyr"
        np.save(data, scan.frames)
        job = [*COMMAND, "reconstruct", data, "-o", output, "--overwrite", "--no-transpose", *flags]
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
    with tempfile.TemporaryDirectory() as folder:
        for ranks in args.ranks:
            output = Path(folder) / f"{ranks}.ptyr"
            job = [*COMMAND, "reconstruct", args.scan, "-o", output, *ROTAVIRUS.split()]
            run(*job, *PAPER.split(), "--workers", 1, ranks=ranks)
            score = json.loads(run(sys.executable, args.scorer, output, "--every", 3)[0])
            print(f"{ranks} ranks: correlation {score['correlation']}, frc {score['frc']}")


class MeteredPool(WorkerPool):
    """Notes what it would send if it had other ranks."""

    sent = 0

    def sum(self, array: NDArray) -> NDArray:
        self.sent += array.nbytes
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
        sent.append(pool.sent)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    jobs = parser.add_subparsers(required=True)
    parsers = {job: jobs.add_parser(job.__name__) for job in (speed, quality, model)}
    for job, each in parsers.items():
        each.set_defaults(job=job)
    for name, default in (("side", 32), ("size", 256), ("iterations", 50), ("rounds", 3)):
        parsers[speed].add_argument(f"--{name}", type=int, default=default)
    parsers[speed].add_argument("--method", default="lorepie")
    parsers[quality].add_argument("scan", type=Path)
    parsers[quality].add_argument("scorer", type=Path)
    parsers[quality].add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parsers[model].add_argument("--visit-ms", type=float, default=0.6, help="from speed.py")
    args = parser.parse_args()
    args.job(args)


if __name__ == "__main__":
    main()
