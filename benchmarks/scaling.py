"""Threads and MPI ranks: their speed, their cost in quality, and what they cannot share.

    python benchmarks/scaling.py speed [--side 32] [--size 256]
    python benchmarks/scaling.py quality scan.h5 [--ranks 1 2 4 8]
    python benchmarks/scaling.py model [--visit-ms 0.6]
    python benchmarks/scaling.py adaptive [--side 127] [--size 128] [--slices 1 5]

`speed` needs two idle cores. `quality` takes the scan that rotavirus.py does.
`model` and `adaptive` extrapolate LoRePIE and the default method to 256 ranks.
"""

import argparse
import inspect
import json
import math
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rotavirus import GEOMETRY, UnseenFrames
from threadpoolctl import threadpool_limits

import ptypy_lorepie
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.priors.bands import STRIP
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.sweep import default_merges

COMMAND = [sys.executable, "-m", "ptypy_lorepie"]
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
    """Notes in `tally` where processor time goes, and the bytes that it hands to MPI.

    A lone process notes what it would hand over if it had other ranks.
    """

    def __init__(self, comm: Any = None, workers: int = 1) -> None:
        super().__init__(comm, workers)
        self.tally: dict[str, float] = Counter()

    def map(self, task: Callable, items: Iterable) -> list:
        caller = Path(inspect.currentframe().f_back.f_code.co_filename).stem
        # Threads share the work of `momentum`, but every rank does all of it.
        kind = {"shared_bands": "object", "momentum": "repeated"}.get(caller, "frames")
        return self._timed(kind, super().map, task, items)

    def sum(self, array: NDArray) -> NDArray:
        self.tally.update(summed=array.nbytes, collectives=1)
        return self._timed("mpi", super().sum, array)

    def sum_part(self, array: NDArray, edges: Sequence[int]) -> None:
        self.tally.update(one_way=array.nbytes, collectives=1)
        self._timed("mpi", super().sum_part, array, edges)

    def share_parts(self, array: NDArray, edges: Sequence[int]) -> None:
        self.tally.update(one_way=array.nbytes, collectives=1)
        self._timed("mpi", super().share_parts, array, edges)

    def gather(self, item: Any) -> list:
        items = self._timed("mpi", super().gather, item)
        self.tally.update(one_way=len(self._timed("mpi", pickle.dumps, items)), collectives=1)
        return items

    def exchange(self, sent: Iterable, received: Iterable) -> None:
        sent = list(sent)
        self.tally.update(exchanged=sum(array.nbytes for _, array in sent), exchanges=1)
        self._timed("mpi", super().exchange, sent, received)

    def _timed(self, kind: str, call: Callable, *arguments: Any) -> Any:
        start = time.process_time()
        outcome = call(*arguments)
        self.tally[kind] += time.process_time() - start
        return outcome


def model(args: argparse.Namespace) -> None:
    # The four corners of the paper's raster span the same object as all of it.
    optics = {"frame_size": FULL_SIZE, "scan_shape": (FULL_SIDE, FULL_SIDE), "every": FULL_SIDE - 1}
    corners = ptypy_lorepie.simulate(specimen="empty", **optics)
    scan = prepare(corners.frames, Settings.from_user(**corners.settings)).start()
    sent, seconds = [], []
    for merges in (1, 1, 21):
        pool, start = MeteredPool(workers=2), time.process_time()
        Pie(0.03, 0.01, Denoiser(), merges=merges).sweep([scan], pool, 0)
        sent.append(pool.tally["summed"])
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


def meter(args: argparse.Namespace) -> None:
    """One rank's part in `adaptive`. The first sweep, which sets the run up, is left out."""
    from mpi4py import MPI

    pool, settings = MeteredPool(MPI.COMM_WORLD), Settings.from_user(**json.loads(args.settings))
    with threadpool_limits(1):
        job = Run(prepare(args.scan, settings.for_method(), pool), settings, pool)
        job.sweep()
        pool.tally.clear()
        start = time.process_time()
        while not job.finished:
            job.sweep()
        pool.tally["busy"] = time.process_time() - start - pool.tally["mpi"]
    tallies = pool.gather({key: n / (len(job.errors) - 1) for key, n in pool.tally.items()})
    if pool.rank == 0:
        most = {key: max(each.get(key, 0) for each in tallies) for key in tallies[0]}
        print(json.dumps(most | {"shape": job.scan.obj.shape, "sweeps": len(job.errors) - 1}))


def adaptive(args: argparse.Namespace) -> None:
    """Times are the processor's, less MPI's waiting, so ranks may outnumber the cores."""
    optics = {"frame_size": args.size, "scan_shape": (args.side, args.side), "every": args.every}
    scan = ptypy_lorepie.simulate(rotation="30deg", **optics)
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder) / "scan.npy", scan.frames)
        for slices in args.slices:
            settings = scan.settings | {"iterations": args.iterations}
            settings |= {"thickness": "100nm", "slices": slices} if slices > 1 else {}
            job = sys.executable, __file__, "meter", data, json.dumps(settings)
            run(*job[:-1], json.dumps(settings | {"iterations": 2}))  # Compiles the kernels.
            found = {n: Counter(json.loads(run(*job, ranks=n)[0])) for n in (1, 2, 4)}
            print_adaptive(found)


def sent_bytes(tally: dict[str, float], ranks: int) -> float:
    """By one rank. An all-reduce is a reduce-scatter and an all-gather, each of the whole array."""
    return (2 * tally["summed"] + tally["one_way"]) * (1 - 1 / ranks) + tally["exchanged"]


def print_adaptive(found: dict[int, Any]) -> None:
    alone, most = found[1], found[max(found)]
    serial = alone["busy"] - alone["frames"] - alone["object"]
    print(f"measured: object {tuple(alone['shape'])}, the mean of {alone['sweeps']} sweeps")
    print(
        f"serial share {serial / alone['busy']:.1%} on ranks, "
        f"{(serial - alone['repeated']) / alone['busy']:.1%} on threads"
    )
    print("ranks; for the busiest: ms a sweep in all, on frames and on the object; bytes sent")
    for ranks, tally in found.items():
        times = " ".join(f"{tally[key] * 1e3:7.1f}" for key in ("busy", "frames", "object"))
        print(f"{ranks:4} {times} {sent_bytes(tally, ranks):12,.0f}")
    print("model: ranks, seconds a sweep, speed-up")
    strips = math.ceil(alone["shape"][1] / STRIP)
    for ranks in (2, 8, 32, 64, 128, 256):
        # The tiles across a band's edge are shrunk twice, which one strip more stands for.
        # What a rank exchanges only falls with more ranks, so the last measurement bounds it.
        band = min((math.ceil(strips / ranks) + 1) / strips, 1)
        messages = most["collectives"] * 2 * math.log2(ranks)
        messages += most["exchanges"] * min(ranks, strips)
        network = sent_bytes(most, ranks) / NETWORK_BYTES_PER_S + messages * NETWORK_LATENCY_S
        sweep = serial + alone["frames"] / ranks + alone["object"] * band + network
        print(f"{ranks:4} {sweep:7.3f} {alone['busy'] / sweep:6.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    jobs = parser.add_subparsers(required=True)
    tasks = speed, quality, model, adaptive, meter
    parsers = {job: jobs.add_parser(job.__name__) for job in tasks}
    for job, each in parsers.items():
        each.set_defaults(job=job)
    for name, default in (("side", 32), ("size", 256), ("iterations", 50), ("rounds", 3)):
        parsers[speed].add_argument(f"--{name}", type=int, default=default)
    parsers[speed].add_argument("--method", default="lorepie")
    parsers[quality].add_argument("scan", type=Path)
    parsers[quality].add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parsers[model].add_argument("--visit-ms", type=float, default=0.6, help="from speed.py")
    for name, default in (("side", FULL_SIDE), ("size", 128), ("every", 1), ("iterations", 20)):
        parsers[adaptive].add_argument(f"--{name}", type=int, default=default)
    parsers[adaptive].add_argument("--slices", type=int, nargs="+", default=[1, 5])
    parsers[meter].add_argument("scan", type=Path)
    parsers[meter].add_argument("settings")
    args = parser.parse_args()
    args.job(args)


if __name__ == "__main__":
    main()
