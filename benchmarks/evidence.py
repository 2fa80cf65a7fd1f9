"""The unfiltered phase and its error bars, against the truth and against a second scan.

    python benchmarks/evidence.py [--rows ROW ...] [--rotavirus scan.h5]

halves       contrast of the denoised and the unfiltered phase; the noise that the halves show over
             that between two scans; and the share of the run that they take
resolution   its spread over seeds and over scans, beside the stated error, and the truth's word
average      the contrast that the mean of six scans of one specimen keeps
rotavirus    the noise of one real subset of frames, over its difference from another
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ptypy_lorepie import Result, conclusion, metrics, reconstruct, simulate

BANDS = ((0.1, 0.25), (0.25, 0.5), (0.5, 1.0), (1.0, 1.5))
"""In radii of the aperture."""
WIDE: dict[str, Any] = {"frame_size": 64, "rotation": "20deg", "seed": 11}
CRYSTAL: dict[str, Any] = {"specimen": "crystal", "frame_size": 48, "seed": 11}
SCANS: dict[str, tuple[float, dict[str, Any]]] = {
    "particles": (5, WIDE | {"scan_shape": (64, 64), "every": 2}),
    "film": (15, WIDE | {"specimen": "film", "scan_shape": (64, 64), "every": 2}),
    "film, 1 in 36": (1500, WIDE | {"specimen": "film", "scan_shape": (96, 96), "every": 6}),
    "crystal in focus": (3000, CRYSTAL | {"scan_shape": (56, 56)}),
    "crystal, defocused": (
        3000,
        CRYSTAL | {"scan_shape": (32, 32), "defocus": "8nm", "step": "1A"},
    ),
}
"""The fluence, in electrons per square angstrom, and the rest."""
ROTAVIRUS: dict[str, Any] = {"energy": "300keV", "semiangle": "1.03mrad", "defocus": "13.3um"}
ROTAVIRUS |= {"step": "9.375nm", "rotation": "-120.5deg", "transpose": True}
run = partial(reconstruct, workers=1, progress=False)


def scans_of(name: str, count: int, times: float = 1) -> tuple[Any, list[NDArray]]:
    """The truth, and several recordings of it."""
    fluence, options = SCANS[name]
    truth = simulate(**options, fluence=f"{fluence * times}e/A2", noise=False)
    return truth, [np.random.default_rng(seed).poisson(truth.frames) for seed in range(count)]


def true_phase(truth: Any, result: Result) -> NDArray:
    corner = (result.origin - truth.origin) / truth.pixel_size
    obj = ndimage.affine_transform(truth.obj, np.ones(2), corner, result.obj.shape, order=5)
    return replace(result, obj=obj).phase


def in_bands(result: Result, *images: Any) -> list[list[NDArray]]:
    inside = result._field().inside
    radius = result.geometry["semiangle"] / result.geometry["wavelength"] * result.pixel_size
    frequency = np.hypot(*np.meshgrid(*map(fft.fftfreq, inside.shape), indexing="ij")) / radius
    spectra = [fft.fft2((each - each[inside].mean()) * inside) for each in images]
    return [[each[(frequency >= low) & (frequency < up)] for each in spectra] for low, up in BANDS]


def contrasts(result: Result, true: NDArray, image: Any) -> str:
    pairs = in_bands(result, true, image)
    return " ".join(f"{np.vdot(a, b).real / np.vdot(a, a).real:.2f}" for a, b in pairs)


def noise_ratios(one: Any, between: NDArray) -> str:
    pairs = in_bands(one, (one.half_phases[0] - one.half_phases[1]) / 2, between / 2**0.5)
    return " ".join(f"{np.linalg.norm(a) / np.linalg.norm(b):.2f}" for a, b in pairs)


def timed(frames: NDArray, **settings: Any) -> tuple[Any, float]:
    """The result, and the share of the processor's time that its halves took."""
    plain, spent = conclusion.error_bars, []

    def clocked(*arguments: Any) -> Any:
        start, found = time.process_time(), plain(*arguments)
        spent.append(time.process_time() - start)
        return found

    conclusion.error_bars, start = clocked, time.process_time()  # type: ignore[assignment]
    result = run(frames, **settings)
    conclusion.error_bars = plain
    return result, sum(spent) / (time.process_time() - start)


def halves() -> None:
    for name in SCANS:
        truth, recorded = scans_of(name, 2)
        (one, _), (other, share) = (timed(each, **truth.settings) for each in recorded)
        true, both = true_phase(truth, one), (one.unfiltered_phase, other.unfiltered_phase)
        print(
            f"{name:20} overlap {one.geometry['overlap']:.0%}",
            f"denoised {contrasts(one, true, (one.phase + other.phase) / 2)}",
            f"unfiltered {contrasts(one, true, np.mean(both, axis=0))}",
            f"noise {noise_ratios(one, both[0] - both[1])}",
            f"time {share:.0%}",
            sep=" | ",
        )


def resolution() -> None:
    for name in ("particles", "film", "crystal, defocused"):
        truth, recorded = scans_of(name, 5)
        by_seed = [run(recorded[0], **truth.settings, seed=seed) for seed in range(5)]
        by_scan = by_seed[:1] + [run(each, **truth.settings) for each in recorded[1:]]
        first: Any = by_seed[0]
        area = first._field().inside
        rings = metrics.ring_correlation(
            true_phase(truth, first), first.unfiltered_phase, mask=area
        )
        there = np.interp(first.pixel_size / first.resolution, rings.frequency, rings.correlation)
        seeds, scans = (np.array([each.resolution for each in runs]) for runs in (by_seed, by_scan))
        print(
            f"{name:20} {first.resolution * 1e9:.3f} +- {first.resolution_error * 1e9:.3f} nm",
            f"largest over least of 5 seeds {seeds.max() / seeds.min():.2f}",
            f"deviation of 5 scans {scans.std(ddof=1) * 1e9:.3f} nm",
            f"correlation with the truth there {there:.2f}",
            sep=" | ",
        )


def average() -> None:
    truth, recorded = scans_of("film", 6, 0.2)
    results: Any = [run(each, **truth.settings) for each in recorded]
    true = true_phase(truth, results[0])
    for name in ("phase", "unfiltered_phase"):
        mean = np.mean([getattr(each, name) for each in results], axis=0)
        print(f"mean of six, {name:17}", contrasts(results[0], true, mean))


def rotavirus(path: str) -> None:
    with h5py.File(path) as file:
        parts = [file["data"][first:63:3, first:63:3] for first in (0, 1)]
    one, other = (run(part, **ROTAVIRUS) for part in parts)
    # The second scan began one position further along each axis.
    moved = (other.positions[22] - other.positions[0]) / 3 / one.pixel_size
    aligned = fft.ifft2(ndimage.fourier_shift(fft.fft2(other.unfiltered_phase), moved)).real
    print("rotavirus noise", noise_ratios(one, one.unfiltered_phase - aligned))
    for each in (one, other):
        print(each.notes[-2])


if __name__ == "__main__":
    rows = {each.__name__: each for each in (halves, resolution, average)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rows", nargs="*", choices=rows, default=list(rows))
    parser.add_argument("--rotavirus")
    arguments = parser.parse_args()
    print("bands, in radii of the aperture:", *BANDS)
    for row in arguments.rows:
        rows[row]()
    if arguments.rotavirus:
        rotavirus(arguments.rotavirus)
