"""The default command on the paper's whole scan, against fifty sweeps of Ptypy's EPIE_serial.

    python benchmarks/whole_scan.py [--folder scans] [--workers 1 | --ranks 2 | --cores] [-- FLAGS]

The scan is simulated: 127 x 127 frames of 256 x 256, rotated and transposed, from a detector that
blurs. It takes a few minutes to make and 1 GB to keep, and --folder keeps it for the next run. The
command is given only energy, semi-angle and step. Its stages are timed by the lines that it prints.
"""

import argparse
import compileall
import contextlib
import io
import itertools
import os
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import speed
from scipy import ndimage
from threadpoolctl import threadpool_limits

import ptypy_lorepie
from ptypy_lorepie import metrics

GIVEN = {"energy": "300keV", "semiangle": "1.034mrad", "step": "3.125nm"}
HIDDEN = {"defocus": "13um", "rotation": "-120.5deg", "transpose": True, "detector_blur": 1.0}
FLUENCE = "93e/A2"
"""Gives the rotavirus scan's 91,000 counts a frame."""
FRAME_SIZE, BASELINE_SWEEPS = 256, 50
SLOW_PERIOD = 50e-9
TRUTH = ("obj", "positions", "pixel_size", "origin")
STAGES = {
    "Reading": "start-up and imports",
    "Overlap": "reading, cleaning and calibration",
    "Method": "cropping and binning",
    "Sweep": "the solver's start and first sweep",
    "Finished": "the other sweeps and the self-check",
    "Wrote": "the .ptyr and the pictures",
}
"""Each ends with the first line that starts with its key."""


def cached_scan(folder: Path, side: int, compressed: bool) -> tuple[Path, SimpleNamespace]:
    """The scan's file, and its truth, which is kept apart so that the command cannot read it."""
    path, truth = folder / f"whole_{side}.h5", folder / f"whole_{side}_truth.npz"
    if not truth.exists():
        print(f"Simulating {path}", flush=True)
        scan = ptypy_lorepie.simulate(
            scan_shape=(side, side), frame_size=FRAME_SIZE, fluence=FLUENCE, **GIVEN, **HIDDEN
        )
        folder.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w") as file:
            file["data"] = scan.frames
        np.savez(truth, **{name: getattr(scan, name) for name in TRUTH})
    if compressed:
        plain, path = path, path.with_stem(f"{path.stem}_gzip")
        if not path.exists():
            with h5py.File(plain) as source, h5py.File(path.with_suffix(".part"), "w") as file:
                chunks = (1, 1, FRAME_SIZE, FRAME_SIZE)
                file.create_dataset("data", data=source["data"], chunks=chunks, compression="gzip")
            path.with_suffix(".part").rename(path)
    with np.load(truth) as stored:
        return path, SimpleNamespace(**{name: stored[name][()] for name in TRUTH})


def timed(command: list[str], echo: bool) -> tuple[dict[str, float], float, float]:
    """Each stage's seconds, the processor seconds of all, and the largest process's peak MB."""
    start = last = time.perf_counter()
    job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    waiting, seconds, said = dict(STAGES), {}, []
    for line in job.stdout:
        now = time.perf_counter()
        said.append(line)
        if echo:
            print(f"{now - start:7.2f}  {line}", end="", flush=True)
        if stage := waiting.pop(line.partition(" ")[0], None):
            seconds[stage], last = now - last, now
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise SystemExit("".join(said))
    seconds["leaving"] = time.perf_counter() - last
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return seconds, usage.ru_utime + usage.ru_stime, peak_mb


def baseline_ms() -> float:
    """EPIE_serial's processor time for one frame, in the quickest of its sweeps."""
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        sweep = speed.ptypy_engine(speed.simulated(FRAME_SIZE), "BlockFull", name="EPIE_serial")
        seconds = timeit.repeat(sweep, timer=time.process_time, repeat=7, number=1)
    return min(seconds) * 1e3 / speed.SCAN_SIDE**2


def quality(truth: SimpleNamespace, result: ptypy_lorepie.Result) -> tuple[float, float]:
    """The phase's correlation with the truth, and the share of the slow phase that comes out."""
    *waves, inside = metrics.align(truth, result)
    true, found = (np.angle(wave * wave[inside].mean().conj()) for wave in waves)
    # This Gaussian halves a wave of the slow period.
    sigma_px = SLOW_PERIOD / truth.pixel_size * np.sqrt(np.log(2) / 2) / np.pi
    slow_true, slow_found = (
        ndimage.gaussian_filter((phase - phase[inside].mean()) * inside, sigma_px)[inside]
        for phase in (true, found)
    )
    correlation = np.corrcoef(true[inside], found[inside])[0, 1]
    return correlation, slow_true @ slow_found / (slow_true @ slow_true)


def command_for(path: Path, name: str, workers: int | None, ranks: int = 1) -> list[str]:
    command = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command += [sys.executable, "-m", "ptypy_lorepie", "reconstruct", str(path), "--overwrite"]
    command += ["-o", str(path.with_name(f"{path.stem}_{name}.ptyr"))]
    command += [f"--{key}={value}" for key, value in GIVEN.items()]
    return command + [f"--workers={workers}"] * bool(workers)


def compare_cores(path: Path, flags: list[str], rounds: int) -> None:
    """Medians over rounds in which the contenders take turns, since a shared host's speed drifts.

    Two separate one-core commands at once show the most that this machine's second core can give.
    """
    contenders = {
        "one core": [command_for(path, "result", 1)],
        "two threads": [command_for(path, "result", 2)],
        "two ranks": [command_for(path, "result", 1, 2)],
        "two separate": [command_for(path, name, 1) for name in ("result", "other")],
    }
    timed([*contenders["two threads"][0], *flags], False)  # Warms the caches.
    times: dict[str, list[list[float]]] = {name: [] for name in contenders}
    with ThreadPoolExecutor(2) as threads:
        for _, (name, commands) in itertools.product(range(rounds), contenders.items()):
            runs = threads.map(lambda command: timed([*command, *flags], False)[0], commands)
            stages = np.mean([list(run.values()) for run in runs], axis=0)
            times[name].append([*stages, stages.sum()])
    table = np.array(list(times.values()))
    gains = table[0] / table * np.array([len(each) for each in contenders.values()])[:, None, None]
    sweeps = list(STAGES).index("Finished")
    rows = zip(
        (*STAGES.values(), "leaving", "the whole command"), np.median(table, 1).T, strict=True
    )
    print(f"{'seconds':38}", *(f"{name:>13}" for name in contenders))
    for name, values in (
        *rows,
        ("speed-up, whole command", np.median(gains[..., -1], axis=1)),
        ("  least", gains[..., -1].min(axis=1)),
        ("  most", gains[..., -1].max(axis=1)),
        ("speed-up, the other sweeps", np.median(gains[..., sweeps], axis=1)),
    ):
        print(f"{name:38}", *(f"{value:13.2f}" for value in values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, help="keeps the scan and the result")
    parser.add_argument("--side", type=int, default=127, help="of the scan, in frames")
    parser.add_argument("--compressed", action="store_true", help="a gzip chunk for each frame")
    parser.add_argument("--workers", type=int, help="threads in each rank; by default, all cores")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument(
        "--cores", action="store_true", help="one core against two, in --runs rounds"
    )
    parser.add_argument("--runs", type=int, default=1, help="the last counts; one warms the caches")
    parser.add_argument("--echo", action="store_true", help="show the command's lines and times")
    parser.add_argument("flags", nargs="*", help="more flags for the command, after --")
    args = parser.parse_args()

    compileall.compile_dir(Path(ptypy_lorepie.__file__).parent, quiet=2)  # As pip would have.
    with tempfile.TemporaryDirectory() as scratch:
        path, truth = cached_scan(args.folder or Path(scratch), args.side, args.compressed)
        if args.cores:
            compare_cores(path, args.flags, args.runs)
            return
        output = path.with_name(f"{path.stem}_result.ptyr")
        command = command_for(path, "result", args.workers, args.ranks)
        for _ in range(args.runs):
            seconds, processor_s, peak_mb = timed([*command, *args.flags], args.echo)
        result = ptypy_lorepie.load_result(output)

    total = sum(seconds.values())
    print(f"{'':38} seconds  share")
    for stage, value in (*seconds.items(), ("the whole command", total)):
        print(f"{stage:38} {value:7.2f}  {value / total:5.0%}")
    print(
        f"{len(result.errors)} sweeps; {processor_s:.1f} processor seconds, which is "
        f"{processor_s / total:.2f} cores; peak {peak_mb:.0f} MB",
        flush=True,
    )
    if find_spec("ptypy"):
        each_ms = baseline_ms()
        baseline_s = BASELINE_SWEEPS * args.side**2 * each_ms / 1e3
        print(
            f"{BASELINE_SWEEPS} sweeps of EPIE_serial, at {each_ms:.2f} ms a frame: "
            f"{baseline_s:.0f} s. Ratio: {baseline_s / total:.1f}"
        )
    else:
        print("Ptypy is not installed, so there is no ratio.")
    correlation, slow = quality(truth, result)
    print(f"Against the truth: correlation {correlation:.4f}, slow contrast {slow:.3f}")


if __name__ == "__main__":
    main()
