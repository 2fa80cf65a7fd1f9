"""The images of the adaptive method, on its defaults.

    python benchmarks/quality.py [--rows ROW ...] [--star siemens-star-small.npz.bz2]

simulations  PSNR against the truth: of the phase in radians / as in the paper, scaled to [0, 1]
peers        the same for ePIE with a blur and for LoRePIE, both tuned against the truth (slow)
doses        the correlation with the truth, over six decades of dose
vacancy      whether a missing atom stays missing
empty        whether an empty field stays empty
star         the X-ray Siemens star that comes with tike, beside ePIE
parts        the PSNR in radians, with each part of the method left out in turn (slow)
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from threadpoolctl import threadpool_limits
from tuned_peers import STOPS, Psnr, tuned

import ptypy_lorepie
from ptypy_lorepie.metrics import align, compare
from ptypy_lorepie.metrics.area import regridded, scanned_area
from ptypy_lorepie.metrics.comparison import Judge
from ptypy_lorepie.model.instrument import Estimate
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import Experiment, prepare
from ptypy_lorepie.priors.sliding import SlidingDenoiser
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.adaptive.parts import Parts
from ptypy_lorepie.solver.method import Method
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.terms import TERMS

Row = tuple[str, str]
THINNED: dict[str, Any] = {"scan_shape": (48, 48), "every": 3, "rotation": "20deg", "seed": 1}
CRYSTAL: dict[str, Any] = {
    "specimen": "crystal",
    "scan_shape": (40, 40),
    "frame_size": 64,
    "seed": 1,
}
SIMULATIONS = {
    "particles": THINNED,
    "tenth": THINNED | {"fluence": "2.28e/A2"},
    "hundredfold": THINNED | {"fluence": "2280e/A2"},
    "film": THINNED | {"specimen": "film"},
    "crystal": CRYSTAL,
}
PARTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the whole prior": {"denoiser": None},
    "coupling of amplitude and phase": {"denoiser": SlidingDenoiser(coupled=False)},
    "signal spectrum": {"denoiser": SlidingDenoiser(signal_spectrum=False)},
    "Wiener pass": {"denoiser": SlidingDenoiser(wiener=False)},
    "coarse scales": {"denoiser": SlidingDenoiser(coarse=False)},
    "transfer": {"transfer": False},
    "momentum": {"momentum": False},
    "offset in the misfit": {"poisson_offset": 1e-6},
    "background": {"background": None},
    "sub-pixel positions": {"subpixel": False},
    "guard on the probe": {"guard_probe": False},
    "positivity prior": {"positivity": False},
}
MOST_SWEEPS = 100
FEWEST_LATTICE_PERIODS = 6
STAR_STEPS, STAR_SWEEPS = (0.5, 0.3), 25
INNER_SPOKES_PX = range(36, 50, 2)


def run(experiment: Experiment, method: Method, sweeps: int = MOST_SWEEPS) -> NDArray:
    scan = experiment.start()
    for index in range(sweeps):
        if not method.finished:
            method.sweep([scan], WorkerPool(), index)
    method.finish([scan], WorkerPool())
    return scan.obj[0]


def simulated(**options: Any) -> tuple[Any, Experiment, Judge]:
    truth = ptypy_lorepie.simulate(**options)
    experiment = prepare(truth.frames, Settings.from_user(**truth.settings))
    shape = experiment.object_shape
    reference = regridded(truth, experiment.origin, experiment.pixel_size, shape)
    return truth, experiment, Judge(reference, scanned_area(experiment.centres_px, shape))


def simulations(_: Any) -> Iterator[Row]:
    for name, options in SIMULATIONS.items():
        _, experiment, judge = simulated(**options)
        yield name, f"{Psnr.of(judge, *judge.align(run(experiment, Adaptive())))} dB"


def peers(args: Any) -> Iterator[Row]:
    for name, options in SIMULATIONS.items():
        _, experiment, judge = simulated(**options)
        for peer in ("ePIE + blur", "LoRePIE"):
            psnr = tuned(experiment, judge, lorepie=peer == "LoRePIE", most_sweeps=args.peer_sweeps)
            yield f"{name}, {peer}", f"{psnr} dB"


def vacancy(_: Any) -> Iterator[Row]:
    holed = simulated(**CRYSTAL, vacancy=True)
    heights = []
    for _, experiment, _ in (holed, simulated(**CRYSTAL)):
        phase = np.angle(run(experiment, Adaptive()))
        site = (holed[0].vacancy - experiment.origin) / experiment.pixel_size
        floor = np.median(phase[scanned_area(experiment.centres_px, phase.shape)])
        heights.append(ndimage.map_coordinates(phase, site[:, None])[0] - floor)
    yield "vacancy", "{:.3f} rad at the site, {:.3f} with its atom".format(*heights)


def empty(_: Any) -> Iterator[Row]:
    _, experiment, judge = simulated(**THINNED, specimen="empty")
    aligned, mask = judge.align(run(experiment, Adaptive()))
    phase = np.angle(aligned)
    spectrum = judge.rings.power(phase)
    # A lattice would stand above its surroundings. Noise does so by about the log of the terms.
    excess = spectrum / ndimage.median_filter(spectrum, 15) * np.log(2)
    periods = np.hypot(*(np.indices(excess.shape).T - np.array(excess.shape) // 2).T)
    peak = excess[periods >= FEWEST_LATTICE_PERIODS].max()
    yield "empty, highest phase", f"{np.abs(phase[mask]).max():.3f} rad"
    yield "empty, highest spectral peak", f"{peak:.0f}; chance gives {np.log(spectrum.size):.0f}"


def doses(_: Any) -> Iterator[Row]:
    """Six doses a decade apart, down to a few electrons a frame."""
    for name, options, highest in (("crystal", CRYSTAL, 2e6), ("particles", THINNED, 228)):
        for fluence in highest / 10.0 ** np.arange(6):
            _, experiment, judge = simulated(**options | {"fluence": f"{fluence:g}e/A2"})
            aligned, mask = judge.align(run(experiment, Adaptive()))
            found, true = np.angle(aligned[mask]), np.angle(judge.reference[mask])
            yield (
                f"{name}, {experiment.mean_frame.sum():,.0f} electrons a frame",
                f"correlation {np.corrcoef(found, true)[0, 1]:.2f}, "
                f"contrast {found.std() / true.std():.2f} of the truth's",
            )


def star_experiment(path: Path) -> tuple[Experiment, NDArray]:
    """With its scanned area."""
    full = prepare(path, Settings.from_user(positions=f"{path}:scan", position_unit="px"))
    return full, scanned_area(full.centres_px, full.object_shape)


def inner_spokes(epie: NDArray, obj: NDArray, area: NDArray) -> float:
    """The `spoke_contrast` of `obj`, about the hub that ePIE's image shows."""
    reference, aligned, _ = align(epie, obj, mask=area)
    return spoke_contrast(np.angle(aligned), hub_of(np.angle(reference)))


def star(args: Any) -> Iterator[Row]:
    if args.star is None:
        yield "star", "needs --star"
        return
    full, area = star_experiment(args.star)
    quarter = full.subset(np.arange(0, len(full.positions), 4))
    epie = [run(each, Pie(*STAR_STEPS), STAR_SWEEPS) for each in (full, quarter)]
    adaptive = [run(each, Adaptive()) for each in (full, quarter)]
    for name, (whole, thinned) in (("ePIE", epie), ("adaptive", adaptive)):
        yield f"star, {name}, inner spokes", f"{inner_spokes(epie[0], whole, area):.3f} rad rms"
        psnr = compare(whole, thinned, mask=area).unscaled_psnr_db
        yield f"star, {name}, a quarter of the frames against all", f"{psnr:.1f} dB"


def hub_of(phase: NDArray) -> NDArray:
    """The middle of the flat disc where the spokes end."""
    activity = ndimage.gaussian_gradient_magnitude(phase, 1)
    ring = ndimage.gaussian_filter(activity, 35) - ndimage.gaussian_filter(activity, 15)
    return np.array(np.unravel_index(ring.argmax(), ring.shape))


def spoke_contrast(phase: NDArray, hub: NDArray) -> float:
    """The rms phase along circles about the hub, without what is slower than the spokes."""
    angles = np.linspace(0, 2 * np.pi, 512, endpoint=False)
    circles = np.multiply.outer([np.sin(angles), np.cos(angles)], INNER_SPOKES_PX)
    harmonics = fft.rfft(ndimage.map_coordinates(phase, circles + hub[:, None, None]), axis=0)
    harmonics[:20] = 0
    return float(fft.irfft(harmonics, axis=0).std())


def parts(_: Any) -> Iterator[Row]:
    scans = [simulated(**options)[1:] for options in SIMULATIONS.values()]

    def without(experiment: Experiment, subpixel: bool = True, **parts: Any) -> NDArray:
        names = parts.keys() & {term.name for term in TERMS}
        instrument = experiment.instrument.copy(
            **{n: Estimate(parts.pop(n), "given") for n in names}
        )
        method = Adaptive(subpixel=subpixel, parts=Parts(**parts))
        return run(replace(experiment, instrument=instrument), method)

    yield "left out", ", ".join(SIMULATIONS)
    for name, options in PARTS.items():
        found = (
            Psnr.of(judge, *judge.align(without(experiment, **options)))
            for experiment, judge in scans
        )
        yield name, ", ".join(f"{psnr.radians:.1f}" for psnr in found)


QUICK = (simulations, doses, vacancy, empty, star)
ROWS = {rows.__name__: rows for rows in (*QUICK, peers, parts)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS)[: len(QUICK)])
    parser.add_argument("--star", type=Path, metavar="FILE")
    parser.add_argument(
        "--peer-sweeps",
        type=int,
        choices=STOPS,
        default=MOST_SWEEPS,
        help="the most that a tuned peer gets",
    )
    args = parser.parse_args()
    for name in args.rows:
        for label, measured in ROWS[name](args):
            print(f"{label:52} {measured}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
