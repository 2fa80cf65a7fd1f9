"""LoRePIE by the fraction of DCT terms that it keeps. The paper's is 5%, and 100% is ePIE.

    python benchmarks/kept_fraction.py [--scan scan.h5] [--star siemens-star-small.npz.bz2]

Each figure is the best of three object steps, after the paper's 50 sweeps. On simulations it is the
correlation with the true phase, and on the rotavirus scan the validation score. For the Siemens
star it is the rms phase of the inner spokes, in radians, on the steps that suit ePIE.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import quality
from faults import run
from rotavirus import GEOMETRY, UnseenFrames
from threadpoolctl import threadpool_limits

from ptypy_lorepie import Result, metrics, simulate
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.solver.pie import Pie

FRACTIONS = (0.02, 0.05, 0.15, 0.4, 1.0)
OBJECT_STEPS = (0.01, 0.05, 0.25)
FIXED: dict[str, Any] = {"method": "lorepie", "probe_step": 0.01, "iterations": 50}


def at_best_step(data: Any, settings: dict, score: Callable[[Result], float], keep: float) -> float:
    settings = settings | FIXED | {"keep_amplitude": keep, "keep_phase": keep}
    return max(score(run(data, settings | {"object_step": step})[0]) for step in OBJECT_STEPS)


def simulation(name: str) -> Callable[[float], float]:
    truth = simulate(**quality.SIMULATIONS[name])
    return partial(
        at_best_step, truth.frames, truth.settings, lambda r: metrics.compare(truth, r).correlation
    )


def rotavirus(path: Path) -> Callable[[float], float]:
    unseen, settings = UnseenFrames(path), GEOMETRY | {"every": 3, "bin": 2}
    return partial(at_best_step, path, settings, lambda result: unseen.validate(result).score)


def star(path: Path) -> Callable[[float], float]:
    experiment, area = quality.star_experiment(path)

    def image(denoiser: Denoiser | None) -> Any:
        return quality.run(experiment, Pie(*quality.STAR_STEPS, denoiser), quality.STAR_SWEEPS)

    epie = image(None)
    return lambda keep: quality.inner_spokes(epie, image(Denoiser(keep, keep)), area)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scan", type=Path, help="the scan that rotavirus.py takes")
    parser.add_argument("--star", type=Path)
    args = parser.parse_args()
    rows = {name: simulation(name) for name in ("particles", "crystal")}
    rows |= {"Siemens star": star(args.star)} if args.star else {}
    rows |= {"rotavirus": rotavirus(args.scan)} if args.scan else {}
    print(f"{'kept':12}", *(f"{keep:7.0%}" for keep in FRACTIONS))
    for name, figure in rows.items():
        print(f"{name:12}", *(f"{figure(keep):7.4f}" for keep in FRACTIONS), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
