"""The adaptive method, on its defaults, against its targets.

    python benchmarks/adaptive.py --data FOLDER --scorer score.py --predictor predict.py

FOLDER holds rotavirus/scan.h5 and siemens-star/siemens-star-small.npz.bz2. The scorer compares a
rotavirus result with a reference made from other frames, and the predictor scores how well it
predicts those frames. PSNR is given in dB twice: of the phase in radians, and, as in the paper, of
the phase scaled to [0, 1]. The row "parts" is not run by default.
"""

import argparse
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from threadpoolctl import threadpool_limits
from tuned_peers import STOPS, Psnr, tuned

import ptypy_lorepie
from ptypy_lorepie.metrics import align, compare
from ptypy_lorepie.metrics.area import regridded, scanned_area
from ptypy_lorepie.metrics.comparison import Judge
from ptypy_lorepie.model.scan import Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import Experiment, prepare
from ptypy_lorepie.priors.sliding import SlidingDenoiser
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.adaptive.parts import Parts
from ptypy_lorepie.solver.method import Method
from ptypy_lorepie.solver.pie import Pie

Row = tuple[str, str, str, bool | None]
ROTAVIRUS: dict[str, Any] = {
    "energy": "300keV",
    "semiangle": "1.03mrad",
    "step": "3.125nm",
    "detector_pixel": "16.54urad",
    "defocus": "13.3um",
    "rotation": "-120.5deg",
    "transpose": True,
}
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
    "offset in the misfit": {"poisson": False},
    "background": {"background": False},
    "sub-pixel positions": {"subpixel": False},
    "guard on the probe": {"guard_probe": False},
    "positivity prior": {"positivity": False},
}
MOST_SWEEPS, EARLY_SWEEPS = 100, (2, 4, 8)
FEWEST_LATTICE_PERIODS = 6
INNER_SPOKES_PX = range(36, 50, 2)


def solved(experiment: Experiment, method: Method, sweeps: int = MOST_SWEEPS) -> Scan:
    scan = experiment.start()
    for index in range(sweeps):
        if not method.finished:
            method.sweep([scan], WorkerPool(), index)
    method.finish([scan], WorkerPool())
    return scan


def run(experiment: Experiment, method: Method, sweeps: int = MOST_SWEEPS) -> NDArray:
    return solved(experiment, method, sweeps).obj[0]


def simulated(**options: Any) -> tuple[Any, Experiment, Judge]:
    truth = ptypy_lorepie.simulate(**options)
    experiment = prepare(truth.frames, Settings.from_user(**truth.settings))
    shape = experiment.object_shape
    reference = regridded(truth, experiment.origin, experiment.pixel_size, shape)
    return truth, experiment, Judge(reference, scanned_area(experiment.centres_px, shape))


def rotavirus_scorer(args: Any, every: int) -> Callable[[Method], tuple[float, float]]:
    """What gives a method's `explained` and `frc`, on frames binned by 2."""
    path = args.data / "rotavirus/scan.h5"
    experiment = prepare(path, Settings.from_user(**ROTAVIRUS, every=every, bin=2))
    score, predict = (runpy.run_path(str(each))["score"] for each in (args.scorer, args.predictor))

    def scored(method: Method) -> tuple[float, float]:
        scan, centres = solved(experiment, method), experiment.centres_px
        predicted = predict(scan.obj[0], scan.probe, centres, experiment.pixel_size, every, path)
        return predicted["explained"], score(scan.obj[0], centres, every)["frc"]

    return scored


def rotavirus(args: Any) -> Iterator[Row]:
    for every, least in ((3, (400, 0.515)), (5, (345, 0.435))):
        found = rotavirus_scorer(args, every)(Adaptive())
        figures = ("explained {:.1f}, frc {:.3f}".format(*pair) for pair in (found, least))
        met = bool(np.greater_equal(found, least).all())
        yield f"rotavirus, bin 2, every {every}", next(figures), next(figures), met


def against_peers(name: str) -> Callable[[Any], Iterator[Row]]:
    def rows(args: Any) -> Iterator[Row]:
        _, experiment, judge = simulated(**SIMULATIONS[name])
        ours = Psnr.of(judge, *judge.align(run(experiment, Adaptive())))
        epie, lorepie = (
            tuned(experiment, judge, lorepie=flag, most_sweeps=args.peer_sweeps)
            for flag in (False, True)
        )
        least = np.add(lorepie, 4) if name == "particles" else np.maximum(epie, lorepie) - 0.5
        for kind, figures in zip(
            Psnr._fields, zip(ours, epie, lorepie, least, strict=True), strict=True
        ):
            found = "{:.1f} dB (ePIE + blur {:.1f}, LoRePIE {:.1f})".format(*figures)
            yield f"{name}, {kind}", found, f"{figures[3]:.1f} dB", figures[0] >= figures[3]

    return rows


def vacancy(_: Any) -> Iterator[Row]:
    holed = simulated(**CRYSTAL, vacancy=True)
    heights = []
    for _, experiment, _ in (holed, simulated(**CRYSTAL)):
        phase = np.angle(run(experiment, Adaptive()))
        site = (holed[0].vacancy - experiment.origin) / experiment.pixel_size
        floor = np.median(phase[scanned_area(experiment.centres_px, phase.shape)])
        heights.append(ndimage.map_coordinates(phase, site[:, None])[0] - floor)
    found = "{:.3f} rad at the site, {:.3f} with its atom".format(*heights)
    yield "vacancy", found, "under a quarter", heights[0] < heights[1] / 4


def empty(_: Any) -> Iterator[Row]:
    _, experiment, judge = simulated(**THINNED, specimen="empty")
    aligned, mask = judge.align(run(experiment, Adaptive()))
    phase = np.angle(aligned)
    spectrum = judge.rings.power(phase)
    # A lattice would stand above its surroundings. Noise does so by about the log of the terms.
    excess = spectrum / ndimage.median_filter(spectrum, 15) * np.log(2)
    periods = np.hypot(*(np.indices(excess.shape).T - np.array(excess.shape) // 2).T)
    peak = excess[periods >= FEWEST_LATTICE_PERIODS].max()
    highest, chance = np.abs(phase[mask]).max(), np.log(spectrum.size)
    yield (
        "empty, highest phase",
        f"{highest:.3f} rad",
        "under 0.05; a particle has 0.25",
        highest < 0.05,
    )
    yield (
        "empty, highest spectral peak",
        f"{peak:.0f}",
        f"under {2 * chance:.0f}",
        peak < 2 * chance,
    )


def ladder(_: Any) -> Iterator[Row]:
    """Six doses a decade apart, down to a few electrons a frame."""
    for name, options, highest in (("crystal", CRYSTAL, 2e6), ("particles", THINNED, 228)):
        for fluence in highest / 10.0 ** np.arange(6):
            _, experiment, judge = simulated(**options | {"fluence": f"{fluence:g}e/A2"})
            scan, method, images = experiment.start(), Adaptive(), []
            for index in range(MOST_SWEEPS):
                if not method.finished:
                    method.sweep([scan], WorkerPool(), index)
                    images += [scan.obj[0].copy()] * (index + 1 in EARLY_SWEEPS)
            method.finish([scan], WorkerPool())
            correlations = []
            for image in (*images, scan.obj[0]):
                aligned, mask = judge.align(image)
                found, true = np.angle(aligned[mask]), np.angle(judge.reference[mask])
                correlations.append(np.corrcoef(found, true)[0, 1])
            *early, final = correlations
            contrast, electrons = found.std() / true.std(), experiment.mean_frame.sum()
            yield (
                f"{name}, {fluence:g} e/A2, {electrons:,.0f} a frame",
                f"correlation {final:.2f} (early {max(early):.2f}), contrast {contrast:.2f}",
                "within 0.02 of its best early sweep, contrast under 1.1",
                final > max(early) - 0.02 and contrast < 1.1,
            )


def star_experiments(args: Any) -> tuple[Experiment, Experiment, NDArray]:
    path = args.data / "siemens-star/siemens-star-small.npz.bz2"
    full = prepare(path, Settings.from_user(positions=f"{path}:scan", position_unit="px"))
    quarter = full.subset(np.arange(0, len(full.positions), 4))
    return full, quarter, scanned_area(full.centres_px, full.object_shape)


def star(args: Any) -> Iterator[Row]:
    full, quarter, area = star_experiments(args)
    epie, epie_quarter = (run(each, Pie(0.5, 0.3), 25) for each in (full, quarter))
    ours, ours_quarter = (run(each, Adaptive()) for each in (full, quarter))
    reference, aligned, _ = align(epie, ours, mask=area)
    hub = hub_of(np.angle(reference))
    found, theirs = (spoke_contrast(np.angle(wave), hub) for wave in (aligned, reference))
    yield "star, inner spokes", f"{found:.3f} rad", f"ePIE's {theirs:.3f}", found >= theirs
    for name, whole in (("its own", ours), ("ePIE's", epie)):
        found = compare(whole, ours_quarter, mask=area).unscaled_psnr_db
        theirs = compare(epie, epie_quarter, mask=area).unscaled_psnr_db
        name = f"star, a quarter against {name} full result"
        yield name, f"{found:.1f} dB", f"ePIE's {theirs:.1f}", found > theirs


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


def timing(args: Any) -> Iterator[Row]:
    """The whole command, start-up and files included, against five times ten of Ptypy's sweeps."""
    if not find_spec("ptypy"):
        yield "time", "Ptypy is not installed", "", None
        return
    from speed import ptypy_engine

    path = args.data / "rotavirus/scan.h5"
    flags = [
        f"--{name.replace('_', '-')}={value}"
        for name, value in ROTAVIRUS.items()
        if value is not True
    ]
    flags += ["--transpose", "--every=3", "--workers=2", "--overwrite"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ptypy_lorepie", "reconstruct", path, *flags]
        for _ in ("to warm the caches", "timed"):
            start = time.perf_counter()
            subprocess.run([*command, "-o", f"{folder}/out.ptyr"], check=True, capture_output=True)
            ours = time.perf_counter() - start
    with h5py.File(path) as file:
        scan = SimpleNamespace(
            frames=file["data"][::3, ::3], settings=ROTAVIRUS | {"step": "9.375nm"}
        )
    sweep = ptypy_engine(scan, "BlockFull", name="EPIE_serial")
    start = time.perf_counter()
    for _ in range(10):
        sweep()
    theirs = 5 * (time.perf_counter() - start)
    found = f"{ours:.1f} s, {theirs / ours:.1f}x less than EPIE_serial's {theirs:.0f} s"
    yield "time", found, "10x", theirs >= 10 * ours


def parts(args: Any) -> Iterator[Row]:
    real = rotavirus_scorer(args, 3)
    simulations = [
        simulated(**SIMULATIONS[name])
        for name in ("particles", "tenth", "hundredfold", "film", "crystal")
    ]

    def without(subpixel: bool = True, **parts: Any) -> Adaptive:
        return Adaptive(subpixel=subpixel, parts=Parts(**parts))

    for name, options in PARTS.items():
        figures = ["{:.1f} / {:.3f}".format(*real(without(**options)))]
        for _, experiment, judge in simulations:
            psnr = Psnr.of(judge, *judge.align(run(experiment, without(**options))))
            figures.append(f"{psnr.radians:.1f}")
        yield f"without {name}", ", ".join(figures), f"rotavirus, {', '.join(SIMULATIONS)}", None


ROWS = {"rotavirus": rotavirus} | {name: against_peers(name) for name in SIMULATIONS}
ROWS |= {"vacancy": vacancy, "empty": empty, "ladder": ladder, "star": star}
ROWS |= {"time": timing, "parts": parts}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--scorer", type=Path)
    parser.add_argument("--predictor", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS)[:-1])
    parser.add_argument(
        "--peer-sweeps",
        type=int,
        choices=STOPS,
        default=MOST_SWEEPS,
        help="the most that a tuned peer gets",
    )
    args = parser.parse_args()
    print("| data | measured | target | met |\n| --- | --- | --- | --- |")
    for name in args.rows:
        needs = ["data"] * (name in ("rotavirus", "star", "time", "parts"))
        needs += ["scorer", "predictor"] * (name in ("rotavirus", "parts"))
        missing = [f"--{need}" for need in needs if getattr(args, need) is None]
        rows = [(name, f"needs {' and '.join(missing)}", "", None)] if missing else ROWS[name](args)
        for *cells, met in rows:
            print(
                "|",
                " | ".join([*cells, "" if met is None else "yes" if met else "NO"]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
