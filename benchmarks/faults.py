"""The default method on simulated scans that have something wrong with them.

    python benchmarks/faults.py geometry [--seeds 3]
    python benchmarks/faults.py detector

`geometry` gives it wrong values, and counts the runs that are called not sound, those
with a warning of any kind, and those whose image is spoilt. `detector` simulates one flaw at a
time, gives only energy, semi-angle and step, and prints what was found and how good the image is.
"""

import argparse
import contextlib
import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ptypy_lorepie import Result, metrics, reconstruct, simulate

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=("geometry", "detector"))
    parser.add_argument("--seeds", type=int, default=3, help="scans of each specimen")
    args = parser.parse_args()
    with threadpool_limits(1):
        geometry(args.seeds) if args.kind == "geometry" else detector()
