"""Time per frame on one core, beside Ptypy's EPIE_serial, PtyLab's ePIE and the bare transforms.

    python benchmarks/speed.py [--size 256] [--rounds 7] [--variants]

Contenders take turns, a sweep each, so that a busy spell of the machine hits them all. Each row is
the median of its rounds, in processor time. Those that are not installed are named and left out.
On a machine with AVX-512, a second process then times a visit with the kernels for AVX2 alone.
"""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import count, islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits
from transforms import our_transforms

import ptypy_lorepie
from ptypy_lorepie.model.compiled.vectors import LANES
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import Experiment, prepare
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.pie import Pie

Sweep = Callable[[], object]
BASELINE = "Ptypy EPIE_serial"
VISIT, FFTS, DCTS = "solver: LoRePIE", "floor: 2 FFTs, ours", "floor: 4 DCTs, ours"
OBJECT_STEP, PROBE_STEP = 0.03, 0.01
SCAN_SIDE = 12


def simulated(size: int) -> Any:
    return ptypy_lorepie.simulate(frame_size=size, scan_shape=(3 * SCAN_SIDE,) * 2, every=3)


def prepared(scan: Any, **settings: Any) -> Experiment:
    return prepare(scan.frames, Settings.from_user(**scan.settings, **settings))


def solver(experiment: Experiment, denoiser: Denoiser | None) -> Sweep:
    scan, pie, sweeps = experiment.start(), Pie(OBJECT_STEP, PROBE_STEP, denoiser), count()
    return lambda: pie.sweep([scan], WorkerPool(), next(sweeps))


def ptypy_engine(scan: Any, model: str, **engine: Any) -> Sweep:
    import ptypy
    from ptypy.utils import Param

    ptypy.load_gpu_engines("serial")
    off = {name: Param(active=False) for name in ("interaction", "autoplot", "autosave")}
    p = Param(io=Param(rfile=None, **off))
    p.scans = Param(scan=ptypy_lorepie.electron_scan(scan.frames, model=model, **scan.settings))
    p.engines = Param(timed=Param(numiter=10**6, alpha=PROBE_STEP, beta=OBJECT_STEP, **engine))
    ptycho = ptypy.core.Ptycho(p, level=4)
    ptycho.runtime.iter_info = []
    timed = ptycho.engines["timed"]
    timed.initialize()
    timed.prepare()
    return timed.iterate


def ptylab_epie(experiment: Experiment, wavelength: float) -> Sweep:
    import PtyLab

    size = experiment.frames.shape[-1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.hdf5"
        with h5py.File(path, "w") as file:
            file["ptychogram"] = experiment.frames.astype(np.float32)
            file["encoder"] = experiment.positions - experiment.positions.mean(0)
            file["wavelength"], file["zo"] = [wavelength], [1.0]
            file["dxd"] = [wavelength / (size * experiment.pixel_size)]
            file["entrancePupilDiameter"] = [size * experiment.pixel_size / 4]
        *_, engine = PtyLab.easyInitialize(path, dummyMonitor=True)
    engine.numIterations = 10**6
    visits = engine.reconstruct_stepwise()
    return lambda: [next(visits) for _ in experiment.frames]


def floors(size: int) -> Iterator[tuple[str, Sweep]]:
    """What a visit's transforms alone cost: 2 FFTs for ePIE, and 4 DCTs more for LoRePIE."""
    real = np.random.default_rng(0).random((size, size), np.float32)
    wave = real.astype(np.complex64)

    def for_each_frame(once: Sweep) -> Sweep:
        return lambda: all(once() is not False for _ in range(SCAN_SIDE**2))

    yield FFTS, for_each_frame(our_transforms(size, dct=False))
    yield DCTS, for_each_frame(our_transforms(size, dct=True))
    yield "floor: 2 FFTs, SciPy", for_each_frame(lambda: fft.ifft2(fft.fft2(wave)))
    yield "floor: 4 DCTs, SciPy", for_each_frame(lambda: [fft.idctn(fft.dctn(real)) for _ in "ap"])
    if find_spec("pyfftw"):
        from pyfftw import builders

        forward, backward = (
            plan(wave.copy(), planner_effort="FFTW_PATIENT")
            for plan in (builders.fft2, builders.ifft2)
        )
        yield "floor: 2 FFTs, FFTW", for_each_frame(lambda: (forward.execute(), backward.execute()))
    if find_spec("ducc0"):
        from ducc0.fft import dct

        kinds = (2, 3, 2, 3)
        yield "floor: 4 DCTs, ducc0", for_each_frame(lambda: [dct(real, kind) for kind in kinds])


def contenders(size: int, variants: bool, visit_only: bool) -> Iterator[tuple[str, Sweep]]:
    scan = simulated(size)
    experiment = prepared(scan)
    yield VISIT, solver(experiment, Denoiser())
    if visit_only:
        yield from islice(floors(size), 2)
        if find_spec("ptypy"):
            yield BASELINE, ptypy_engine(scan, "BlockFull", name="EPIE_serial")
        return
    yield "solver: ePIE", solver(experiment, None)
    if find_spec("ptypy"):
        plain = {"keep_amplitude": 1.0, "keep_phase": 1.0}
        paper = {"keep_amplitude": 0.05, "keep_phase": 0.05}
        yield "engine: LoRePIE", ptypy_engine(scan, "BlockGradFull", name="LoRePIE", **paper)
        yield "engine: LoRePIE, BlockFull", ptypy_engine(scan, "BlockFull", name="LoRePIE", **paper)
        yield "engine: ePIE", ptypy_engine(scan, "BlockGradFull", name="LoRePIE", **plain)
        yield BASELINE, ptypy_engine(scan, "BlockFull", name="EPIE_serial")
        lean = ptypy_engine(scan, "BlockFull", name="EPIE_serial", compute_log_likelihood=False)
        yield f"{BASELINE}, no likelihood", lean
    if find_spec("PtyLab"):
        yield "PtyLab ePIE", ptylab_epie(experiment, experiment.geometry.wavelength)
    yield from floors(size)
    if variants:
        mask = np.random.default_rng(0).random((size, size)) > 0.02
        yield "solver: LoRePIE, masked", solver(replace(experiment, mask=mask), Denoiser())
        yield "solver: LoRePIE, 3 probe modes", solver(prepared(scan, probe_modes=3), Denoiser())
        for basis in ("dft", "db4"):
            denoiser = Denoiser(amplitude_basis=basis, phase_basis=basis)
            yield f"solver: LoRePIE, {basis}", solver(experiment, denoiser)
        for other in sorted({128, 192, 256, 512} - {size}):
            yield f"solver: LoRePIE, {other} px", solver(prepared(simulated(other)), Denoiser())


def milliseconds_per_frame(sweeps: dict[str, Sweep], rounds: int) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in sweeps}
    for _ in range(1 + rounds):
        for name, sweep in sweeps.items():
            start = time.process_time()
            sweep()
            seconds[name].append(time.process_time() - start)
    # The first round loads or compiles the kernels.
    return {name: statistics.median(all[1:]) * 1e3 / SCAN_SIDE**2 for name, all in seconds.items()}


def with_narrow_kernels(size: int, rounds: int) -> dict[str, float]:
    """The processor's name is read on import, so this takes a process of its own."""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CPU_FEATURES"}
    command = [sys.executable, __file__, f"--size={size}", f"--rounds={rounds}", "--visit-only"]
    output = subprocess.check_output(command, env=environment | {"NUMBA_CPU_NAME": "haswell"})
    return json.loads(output.splitlines()[-1])


def print_visits(by_lanes: dict[int, dict[str, float]]) -> None:
    print("\nA LoRePIE visit       ms  transforms, ms  visit / transforms  EPIE_serial / visit")
    for lanes, times in by_lanes.items():
        visit, floor = times[VISIT], times[FFTS] + times[DCTS]
        lead = f"{times[BASELINE] / visit:19.1f}x" if BASELINE in times else ""
        print(f"{lanes:2} lanes {visit:15.3f} {floor:15.3f} {visit / floor:18.2f}x {lead}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256, help="frame side in pixels")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--variants", action="store_true", help="masks, modes, bases, other sizes")
    parser.add_argument("--visit-only", action="store_true", help="the last table's times, as JSON")
    args = parser.parse_args()
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        sweeps = dict(contenders(args.size, args.variants, args.visit_only))
        times = milliseconds_per_frame(sweeps, args.rounds)
    if args.visit_only:
        print(json.dumps(times))
        return

    print(f"{args.size} x {args.size} frames, one core".ljust(36), "ms/frame  EPIE_serial / this")
    for name, value in times.items():
        ratio = f"{times[BASELINE] / value:7.1f}x" if BASELINE in times else ""
        print(f"{name:36} {value:8.3f} {ratio}")
    if BASELINE in times:
        for method in ("LoRePIE", "ePIE"):
            excess = times[f"engine: {method}"] / times[f"solver: {method}"] - 1
            print(f"{method}: the engine's time is {excess:+.0%} against the bare solver's")
    if missing := [name for name in ("ptypy", "PtyLab", "pyfftw", "ducc0") if not find_spec(name)]:
        print("not installed:", ", ".join(missing))
    narrow = {8: with_narrow_kernels(args.size, args.rounds)} if LANES > 8 else {}
    print_visits({LANES: times} | narrow)


if __name__ == "__main__":
    main()
