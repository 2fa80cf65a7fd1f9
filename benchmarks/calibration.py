"""How accurate, quick and honest the calibration is.

    python benchmarks/calibration.py [--scan rotavirus/scan.h5] [--simulations 200] [--flawed 100]

With the rotavirus scan: all eight turns and flips of the detector, on all positions and on every
third. On random simulations: how often the answer is right, withheld or wrong. On scans with
flaws that the calibration does not model: how often the truth lies within the stated errors.
"""

import argparse
import math
import time
from collections import Counter, defaultdict
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from ptypy_lorepie import physics
from ptypy_lorepie.calibration.calibrate import calibrate
from ptypy_lorepie.calibration.result import CalibrationResult
from ptypy_lorepie.cleaning.disc import fit_disc
from ptypy_lorepie.errors import InputError
from ptypy_lorepie.findings import Finding, codes
from ptypy_lorepie.model.geometry import Geometry
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.simulation.scan import Simulation, simulate

WAVELENGTH = physics.electron_wavelength(300e3)
OUTCOMES = (
    "right",
    "ambiguous",
    "refused",
    "doubted",
    "doubted and wrong",
    "imprecise",
    "wrong sign",
    "wrong",
)


def measure(frames: np.ndarray, step: float, detector_pixel: float, **given) -> CalibrationResult:
    positions = step * np.indices(frames.shape[:2]).reshape(2, -1).T
    disc = fit_disc(frames[::3, ::3].mean((0, 1)))

    def read(indices: np.ndarray) -> np.ndarray:
        return frames[np.unravel_index(indices, frames.shape[:2])]

    return calibrate(read, positions, disc, Geometry(300e3, detector_pixel=detector_pixel, **given))


def measure_with_trials(scan: Simulation) -> CalibrationResult:
    known = {name: scan.settings[name] for name in ("energy", "step", "detector_pixel")}
    found = prepare(scan.frames, Settings.from_user(**known))
    return found.geometry, list(found.findings)


def is_ambiguous(findings: list[Finding]) -> bool:
    return "sign_ambiguous" in codes(findings)


def rotavirus(path: Path) -> None:
    start = time.perf_counter()
    with h5py.File(path) as file:
        scan = file["data"][()]
    print(f"Reading {path} took {time.perf_counter() - start:.1f} s.")
    print("every  flip  turns  rotation as if unturned  defocus (um)  sign       seconds")
    for every, flip, turns in np.ndindex(2, 2, 4):
        stride = (1, 3)[every]
        frames = scan[::stride, ::stride]
        frames = np.rot90(frames.swapaxes(2, 3) if flip else frames, turns, (2, 3))
        start = time.perf_counter()
        found, findings = measure(frames, 3.125e-9 * stride, 16.54e-6)
        seconds = time.perf_counter() - start
        rotation = math.remainder(math.degrees(found.rotation) + 90 * turns, 360) * (-1) ** flip
        handedness = "transposed" if found.transpose != flip else "NOT transposed"
        sign = "ambiguous" if is_ambiguous(findings) else "resolved"
        print(
            f"{stride:5}  {flip:4}  {turns:5}  {rotation:10.2f}, {handedness:11}  "
            f"{found.defocus * 1e6:12.2f}  {sign:9}  {seconds:7.1f}"
        )
    start = time.perf_counter()
    published = {"rotation": math.radians(-126), "transpose": True, "defocus": 13.5e-6}
    found, findings = measure(scan[::3, ::3], 9.375e-9, 16.54e-6, **published)
    print(f"The check of given values took {time.perf_counter() - start:.1f} s:", *findings)


def random_scan(seed: int) -> tuple[str, dict]:
    rng = np.random.default_rng(seed)
    specimen = ("particles", "film", "particles", "film", "crystal", "empty")[seed % 6]
    side, rotation = int(rng.integers(16, 41)), rng.uniform(-180, 180)
    # In metres: the largest defocus whose probe fits the window, and the smallest probe.
    widest, semiangle = (30e-9, 21e-3) if specimen == "crystal" else (12e-6, 1.034e-3)
    is_focused = rng.random() < 0.25
    defocus = rng.choice([-1, 1]) * widest * rng.uniform(*((0, 0.15) if is_focused else (0.25, 1)))
    step = physics.probe_diameter(WAVELENGTH, semiangle, defocus) * rng.uniform(0.1, 0.45)
    return f"{specimen}, {'near focus' if is_focused else 'defocused'}", {
        "specimen": specimen,
        "frame_size": 64,
        "scan_shape": (side, side),
        "seed": seed,
        "step": f"{step}m",
        "defocus": f"{defocus}m",
        "astigmatism": f"{abs(defocus) * rng.uniform(0, 0.15)}m",
        "astigmatism_angle": f"{rng.uniform(-90, 90)}deg",
        "rotation": f"{rotation}deg",
        "transpose": bool(rng.integers(2)),
        "fluence": f"{10 ** rng.uniform(3, 5.5) / step**2}e/m2",
    }


def judge(found: Geometry, findings: list[Finding], truth: Geometry) -> str:
    """Right is within 1 degree and 5%, or near focus within 0.3 rad at the aperture's rim."""
    turn = abs(math.remainder(found.rotation - truth.rotation, 2 * math.pi))
    is_twin = turn > math.pi / 2
    turn = math.degrees(math.pi - turn if is_twin else turn)
    allowed = max(0.05 * abs(truth.defocus), 0.1 * WAVELENGTH / truth.semiangle**2)
    miss = max(turn, abs(found.defocus * (-1) ** is_twin - truth.defocus) / allowed)
    is_wrong = found.transpose != truth.transpose or miss > 3
    if codes(findings) & {"measured_roughly", "lattice_may_be_folded"}:
        return "doubted and wrong" if is_wrong else "doubted"
    if is_wrong:
        return "wrong"
    if is_twin and not is_ambiguous(findings):
        return "wrong sign"
    return "imprecise" if miss > 1 else "ambiguous" if is_ambiguous(findings) else "right"


def simulations(count: int) -> None:
    tallies: dict[str, Counter] = defaultdict(Counter)
    for seed in range(count):
        kind, keywords = random_scan(seed)
        scan = simulate(**keywords)
        truth = Settings.from_user(**scan.settings).geometry
        try:
            found, findings = measure_with_trials(scan)
        except InputError:
            outcome = "refused"
        else:
            outcome = "wrong" if keywords["specimen"] == "empty" else judge(found, findings, truth)
        tallies[kind][outcome] += 1
        if outcome.startswith("wrong"):
            print(f"Simulation {seed} ({kind}): {outcome}.", *findings, flush=True)
    print(f"{'':22}", *OUTCOMES, sep="  ")
    for kind, tally in sorted(tallies.items()):
        print(f"{kind:22}", *(f"{tally[name]:{len(name)}}" for name in OUTCOMES), sep="  ")


def columns(rng: np.random.Generator, pixel: float, thickness: float) -> np.ndarray:
    """The phase of each layer of an oblique lattice with three atoms a cell, up to 5 mrad off."""
    layers, side = max(round(thickness / 1.5e-9), 1), 256
    angles = rng.uniform(0, np.pi) + np.array([0, rng.uniform(1, 1.6)])
    axes = rng.uniform(0.35e-9, 0.7e-9, (2, 1)) * np.c_[np.sin(angles), np.cos(angles)] / pixel
    cells = np.mgrid[-40:41, -40:41].reshape(2, -1).T
    atoms = np.concatenate([(cells + rng.random(2)) @ axes + side / 2 for _ in range(3)])
    atoms = atoms[((atoms >= 0) & (atoms < side)).all(axis=1)]
    y, x = (np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(side), along)) for along in atoms.T)
    width = 0.035e-9 / pixel
    spectrum = ndimage.fourier_gaussian(y @ x.T, width) * 2 * np.pi * width**2
    spectrum *= rng.uniform(0.15, 0.45)
    lean = rng.uniform(-3.5e-3, 3.5e-3, 2) * thickness / layers / pixel
    return np.stack(
        [np.fft.ifft2(ndimage.fourier_shift(spectrum, n * lean)).real for n in range(layers)]
    )


def flawed_scan(seed: int) -> tuple[str, Simulation]:
    """Half of the scans have coma, a third a source's size, and a third detector blur."""
    rng = np.random.default_rng([seed, 1])
    kind = ("particles", "thin crystal", "film", "thick crystal")[seed % 4]
    is_focused, side = rng.random() < 0.25, int(rng.integers(24, 33))
    semiangle = 20e-3 if "crystal" in kind else 1.034e-3
    length, depth = WAVELENGTH / semiangle, WAVELENGTH / semiangle**2
    fresnel_number = rng.uniform(0, 0.5) if is_focused else rng.uniform(1.5, 3.5)
    step = length * (rng.uniform(0.3, 0.45) if is_focused else rng.uniform(0.45, 0.9))
    keywords: dict = {"specimen": kind}
    if "crystal" in kind:
        thickness = rng.uniform(4e-9, 14e-9) if kind == "thick crystal" else 0.0
        keywords["specimen"] = columns(rng, length / 4, thickness)
        keywords["thickness"] = f"{thickness}m" if thickness else None
    if rng.random() < 1 / 2:
        # Up to 2 radians at the aperture's rim.
        keywords["coma"] = f"{rng.uniform(0, 1) * depth / semiangle}m"
        keywords["coma_angle"] = f"{rng.uniform(-180, 180)}deg"
    if rng.random() < 1 / 3:
        keywords["source_size"] = f"{rng.uniform(0.2, 0.5) * length}m"
    return kind, simulate(
        **keywords,
        detector_blur=0.7 * (rng.random() < 1 / 3),
        frame_size=48,
        scan_shape=(side, side),
        seed=seed,
        semiangle=f"{semiangle}rad",
        step=f"{step}m",
        defocus=f"{rng.choice([-1, 1]) * fresnel_number * depth}m",
        astigmatism=f"{rng.uniform(0, 0.2) * max(fresnel_number, 1) * depth}m",
        astigmatism_angle=f"{rng.uniform(-90, 90)}deg",
        rotation=f"{rng.uniform(-180, 180)}deg",
        transpose=bool(rng.integers(2)),
        fluence=f"{10 ** rng.uniform(3, 5) / step**2}e/m2",
    )


def misses(found: Geometry, truth: Geometry) -> dict[str, float]:
    """In stated errors, for each value that has one. The sign of the phase is not judged."""
    side = math.copysign(1, math.cos(found.rotation - truth.rotation))
    gaps = {
        "rotation": math.remainder(found.rotation - truth.rotation, math.pi),
        "defocus": side * found.defocus - truth.defocus,
        "astigmatism": found.astigmatism - truth.astigmatism,
    }
    return {
        name: abs(gap) / found.errors[name] for name, gap in gaps.items() if name in found.errors
    }


def coverage(seeds: range) -> None:
    """Honest errors hold 68% within one and 95% within two."""
    scores: dict[tuple[str, str], list[float]] = defaultdict(list)
    refused = 0
    for seed in seeds:
        kind, scan = flawed_scan(seed)
        try:
            found, _ = measure_with_trials(scan)
        except InputError:
            refused += 1
            continue
        for name, miss in misses(found, Settings.from_user(**scan.settings).geometry).items():
            scores[name, kind].append(miss)
            scores[name, "all"].append(miss)
    print(f"{refused} of {len(seeds)} flawed scans were refused.")
    print("value        specimen       stated  within one error  within two  worst")
    for (name, kind), each in sorted(scores.items()):
        one, two = (sum(miss <= limit for miss in each) for limit in (1, 2))
        print(f"{name:11}  {kind:13}  {len(each):6}  {one:16}  {two:10}  {max(each):5.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scan", type=Path)
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--flawed", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0, help="of the flawed scans")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.scan:
            rotavirus(args.scan)
        simulations(args.simulations)
        coverage(range(args.first_seed, args.first_seed + args.flawed))
