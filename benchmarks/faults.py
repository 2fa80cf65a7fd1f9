"""The default method on simulated scans that have something wrong with them.

    python benchmarks/faults.py geometry [--seeds 3]
    python benchmarks/faults.py detector
    python benchmarks/faults.py sound [--seeds 200] [--first 0]
    python benchmarks/faults.py misfit [--seeds 8] [--first 0]

`geometry` gives it wrong values, and counts the runs that are called not sound, those
with a warning of any kind, and those whose image is spoilt. `detector` simulates one flaw at a
time, gives only energy, semi-angle and step, and prints what was found and how good the image is.
`sound` draws scans of all kinds with nothing wrong, and counts the false alarms. `misfit` gives
such scans one fault at a time, in a random amount, and counts how often it is named.
"""

import argparse
import contextlib
import io
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from threadpoolctl import threadpool_limits

from ptypy_lorepie import InputError, Result, metrics, reconstruct, simulate
from ptypy_lorepie.simulation.scan import Simulation

SMALL: dict[str, Any] = {"scan_shape": (18, 18), "frame_size": 64, "rotation": "20deg"}
THINNED = SMALL | {"step": "3.125nm", "fluence": "100e/A2"}
SPECIMENS = (
    THINNED | {"specimen": "particles", "defocus": "6.5um"},
    THINNED | {"specimen": "film", "defocus": "6.5um"},
    SMALL | {"specimen": "crystal", "defocus": "15nm", "step": "1A"},
)
SPOILT = 0.05
"""The correlation with the truth that a fault must cost, for the image to count as spoilt."""
FLAWS: dict[str, dict[str, Any]] = {
    "none": {},
    "descan of 0.5 pixels on each axis": {"descan": (0.5, 0, 0, 0.5)},
    "descan of 8, 3, -2 and 6 pixels": {"descan": (8, 3, -2, 6)},
    "offset of 31.3": {"detector_offset": 31.3},
    "beam stop": {"shadows": True},
    "stretch of 1.5 at 35 degrees": {"detector_stretch": 1.5, "detector_stretch_angle": "35deg"},
    "blur of 1.5 pixels": {"detector_blur": 1.5},
    "background of 20%": {"background": 0.2},
}
CORRECTIONS = ("descan", "detector_offset", "detector_stretch", "shadowed", "blur", "background")


def run(data: Any, settings: dict[str, Any]) -> tuple[Result, bool]:
    """The result, and whether the run gave a warning."""
    with contextlib.redirect_stderr(io.StringIO()) as warnings:
        result = reconstruct(data, **settings, workers=1, progress=False)
    return result, bool(warnings.getvalue())


def misdescribed(frames: NDArray, settings: dict, seed: int) -> Iterator[tuple[str, NDArray, dict]]:
    flat = frames.reshape(-1, *frames.shape[2:])
    defocus, unit = float(settings["defocus"][:-2]), settings["defocus"][-2:]
    yield "none", frames, settings
    yield "rotation 20 degrees off", frames, settings | {"rotation": "40deg"}
    yield "mirrored", frames, settings | {"transpose": True}
    yield "shuffled", np.random.default_rng(seed).permutation(flat).reshape(frames.shape), settings
    yield "defocus 40% off", frames, settings | {"defocus": f"{1.4 * defocus:g}{unit}"}


def geometry(seeds: int) -> None:
    tallies: dict[str, Counter] = defaultdict(Counter)
    for options in SPECIMENS:
        for seed in range(seeds):
            truth, sound = simulate(**options, seed=seed), None
            right = truth.settings | {"defocus": options["defocus"]}
            for fault, frames, settings in misdescribed(truth.frames, right, seed):
                result, warned = run(frames, settings)
                correlation = metrics.compare(truth, result).correlation
                sound = sound or correlation
                failed = result.sound is False
                spoilt = correlation < sound - SPOILT
                tallies[fault].update(runs=1, unsound=failed, warned=warned, spoilt=spoilt)
                tallies[fault].update(spoilt_unwarned=spoilt and not warned)
    for fault, tally in tallies.items():
        print(f"{fault:24}", *(f"{name} {count:2}" for name, count in tally.items()), sep="  ")


def detector() -> None:
    for flaw, options in FLAWS.items():
        truth = simulate(**THINNED, **options, seed=3)
        given = {name: truth.settings[name] for name in ("energy", "semiangle", "step")}
        result, _ = run(truth.frames, given)
        *waves, inside = metrics.align(truth, result)
        true, found = (np.angle(wave[inside]) for wave in waves)
        corrections = (
            f"{name} {value:.3g}"
            for name, value in (result.geometry | result.report).items()
            if name.startswith(CORRECTIONS) and value
        )
        print(
            f"{flaw:34} correlation {np.corrcoef(true, found)[0, 1]:.3f}",
            f"slope {np.polyfit(true, found, 1)[0]:.2f}",
            *corrections,
            sep=", ",
            flush=True,
        )


def drawn(seed: int, fewest_electrons: float = 30) -> tuple[Simulation, dict[str, Any], float]:
    """A small scan of any specimen, focus and dose, its settings, and its electrons a frame."""
    rng = np.random.default_rng([seed, 0])
    specimen, side = rng.choice(["particles", "film", "crystal"]), rng.choice([32, 48, 64])
    if specimen == "crystal":
        defocus, step = rng.choice([0, rng.uniform(6, 12)]) * side / 64, rng.uniform(0.035, 0.055)
    else:
        defocus = rng.uniform(3000, 6500) * side / 64
        step = 2.07e-3 * defocus * rng.uniform(0.12, 0.25)
    electrons = np.exp(rng.uniform(np.log(fewest_electrons), np.log(3e6)))
    truth = simulate(
        specimen=str(specimen),
        scan_shape=tuple(rng.integers(15, 23, 2)),
        frame_size=side,
        defocus=f"{defocus}nm",
        step=f"{step}nm",
        fluence=f"{electrons / (10 * step) ** 2}e/A2",
        rotation=f"{rng.uniform(-180, 180)}deg",
        detector_blur=rng.choice([0, 0, rng.uniform(0.4, 1)]),
        descan=rng.uniform(-1, 1, 4) * (rng.random() < 0.25),
        seed=seed,
    )
    settings = truth.settings
    if electrons > 1e4 and defocus and rng.random() < 0.5:
        settings = {name: settings[name] for name in ("energy", "semiangle", "step")}
    method = rng.choice(["adaptive", "lorepie", "epie"], p=[0.9, 0.05, 0.05])
    return truth, settings | {"method": str(method)}, electrons


def as_read(counts: NDArray, rng: np.random.Generator) -> NDArray:
    """Two detectors in five have a gain, and may spread each electron and add their own noise."""
    if rng.random() < 0.6:
        return counts
    spread, noise = rng.choice([0, rng.uniform(0.4, 0.9)]), rng.choice([0, rng.uniform(0.02, 0.3)])
    frames = ndimage.gaussian_filter(counts.astype(float), spread, axes=(2, 3))
    return (rng.uniform(2, 500) * rng.normal(frames, noise)).astype(np.float32)


def disc_level(frames: NDArray, quantile: float) -> int:
    mean = frames.mean(axis=(0, 1))
    return int(np.quantile(frames[:, :, mean > mean.max() / 2], quantile)) + 1


def centred(frames: NDArray, rng: np.random.Generator) -> NDArray:
    flat = frames.reshape(-1, *frames.shape[2:]).astype(np.float32)
    middle = np.array(ndimage.center_of_mass(flat.mean(axis=0)))
    moved = [ndimage.shift(each, middle - ndimage.center_of_mass(each), order=1) for each in flat]
    return np.reshape(moved, frames.shape)


def early(frames: NDArray, rng: np.random.Generator) -> NDArray:
    flat, count = frames.reshape(-1, *frames.shape[2:]), rng.integers(2, frames.shape[1] - 1)
    return np.r_[rng.poisson([flat.mean(axis=0)] * count), flat[:-count]].reshape(frames.shape)


def repeated(frames: NDArray, rng: np.random.Generator) -> NDArray:
    """The counts of each position are dealt among two or three frames."""
    times = rng.integers(2, 4)
    dealt = rng.multinomial(frames[:, :12].astype(int), [1 / times] * times)
    return np.moveaxis(dealt, -1, 2).reshape(len(frames), -1, *frames.shape[2:])


def late(frames: NDArray, rng: np.random.Generator) -> NDArray:
    rows = round(rng.uniform(0.35, 0.65) * frames.shape[2])
    return np.roll(frames.ravel(), -rows * frames.shape[3]).reshape(frames.shape)


def overflowing(frames: NDArray, rng: np.random.Generator) -> NDArray:
    """Thinned or amplified until some of the disc's readings pass 255."""
    factor = 256 / disc_level(frames, rng.uniform(0.7, 0.97))
    return (
        (rng.binomial(frames, factor) if factor < 1 else frames * factor).astype(int).astype("u1")
    )


def logarithms(frames: NDArray, rng: np.random.Generator) -> NDArray:
    taken = np.log1p(frames, dtype=float)
    return np.round(rng.uniform(200, 4000) * taken / taken.max()).astype(np.uint16)


Spoil = Callable[[NDArray, np.random.Generator], NDArray]
FAULTS: dict[str, tuple[Spoil, str]] = {
    "saturation": (lambda f, rng: f.clip(0, disc_level(f, rng.uniform(0.3, 0.8))), "saturat"),
    "overflow": (overflowing, "overflow"),
    "square roots": (lambda f, rng: np.sqrt(f, dtype=np.float32), "square root"),
    "logarithms": (logarithms, "logarithm"),
    "centred one by one": (centred, "centred one by one"),
    "early start": (early, "started too early"),
    "repeated frames": (repeated, "at each position"),
    "read late": (late, "parts of two"),
}
"""How each is made, and the words that name it."""


def attempt(frames: NDArray, truth: Simulation, settings: dict) -> tuple[Result | None, str, float]:
    """The result unless refused, all warnings, and the correlation with the truth."""
    with contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            result = reconstruct(frames, **settings, workers=1, progress=False)
        except InputError as error:
            return None, f"{said.getvalue()}{error}", 0.0
    correlation = 0.0
    # A fault can mislead the calibration so far that the image shares no area with the truth.
    with contextlib.suppress(InputError):
        correlation = metrics.compare(truth, result).correlation
    return result, said.getvalue(), correlation


def sound(seeds: range) -> None:
    tallies: dict[str, Counter] = defaultdict(Counter)
    for seed in seeds:
        truth, settings, electrons = drawn(seed)
        frames = as_read(truth.frames, np.random.default_rng([seed, 1]))
        result, _, correlation = attempt(frames, truth, settings)
        said = [each.code for each in result.findings if each.level != "note"] if result else []
        print(
            f"{seed} {electrons:9.0f} electrons, correlation {correlation:.3f}", *said, flush=True
        )
        dose = f"1e{int(np.log10(electrons))} electrons a frame and up"
        tallies[dose].update(["runs", *said] + ["refused"] * (result is None))
    for dose, tally in sorted(tallies.items()):
        print(dose, *(f"{name} {count}" for name, count in tally.items()), sep="  ")


def misfit(seeds: range) -> None:
    tallies: dict[str, Counter] = defaultdict(Counter)
    for seed in seeds:
        truth, settings, _ = drawn(seed, fewest_electrons=3000)
        right = attempt(truth.frames, truth, settings)[2]
        for fault, (spoil, words) in FAULTS.items():
            frames = spoil(truth.frames, np.random.default_rng([seed, 2]))
            result, said, correlation = attempt(frames, truth, settings)
            named, spoilt = words in said, correlation < right - SPOILT
            passed = result is not None and result.sound is not False
            print(seed, fault, f"{correlation:.3f} of {right:.3f}", named, passed, flush=True)
            tallies[fault].update(runs=1, named=named, spoilt=spoilt, spoilt_named=spoilt and named)
            tallies[fault].update(spoilt_passed=spoilt and passed)
    for fault, tally in tallies.items():
        print(f"{fault:24}", *(f"{name} {count:2}" for name, count in tally.items()), sep="  ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=("geometry", "detector", "sound", "misfit"))
    parser.add_argument("--seeds", type=int, default=3, help="scans, or those of each specimen")
    parser.add_argument("--first", type=int, default=0, help="the first seed of the drawn scans")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.kind in ("sound", "misfit"):
            (sound if args.kind == "sound" else misfit)(range(args.first, args.first + args.seeds))
        else:
            geometry(args.seeds) if args.kind == "geometry" else detector()
