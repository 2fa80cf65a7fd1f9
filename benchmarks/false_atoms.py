"""False atoms in pores and vacuum, true single atoms that are kept, and the prior on bilayers.

    python benchmarks/false_atoms.py pores [--no-positivity]
    python benchmarks/false_atoms.py bilayers
    PYTHONPATH=../release python benchmarks/false_atoms.py pores    # an earlier release

A peak's height is taken over the median of the 3 A around it. A false atom is a peak more than 2 A
from any atom; a single carbon atom has about 0.1 rad. A guest is kept, and a vacancy is filled, if
the image has half of that atom's true height there. A guest's signal-to-noise ratio is that of the
best test on the bright field, for one who knows its place and element.
"""

import argparse
import contextlib
import io
from collections import Counter
from functools import cache
from itertools import pairwise, product

import numpy as np
from atomic_specimens import Optics, bilayer, flake, framework, guests
from numpy.typing import NDArray
from scipy import ndimage, spatial

from ptypy_lorepie import metrics, reconstruct

OPTICS = {
    "square": Optics(kev=200, mrad=19, step=1.2, defocus=130, frames=28),
    "honeycomb": Optics(kev=300, mrad=16, step=1.3, defocus=-190, frames=26),
    "flake": Optics(kev=100, mrad=24, step=1.1, defocus=85, frames=28),
    "vacuum": Optics(kev=100, mrad=24, step=1.1, defocus=85),
}
DOSES = (100, 300, 1000, 3000, 10000)
GUESTS = [6, 8, 14, 26, 47, 78] * 2
HEIGHTS = (0.05, 0.1)
RATIOS = (0, 3, 4, 5, 6, 8, np.inf)
BILAYERS = [
    ("graphene", 11, 2000),
    ("graphene", 27, 4000),
    ("graphene", 16, 20000),
    ("MoS2", 8, 300),
    ("MoS2", 23, 2000),
    ("WSe2", 18, 500),
]
BILAYER_OPTICS = Optics(kev=80, mrad=26, step=1.0, defocus=75, frames=28)


def run(scan, **settings):
    with contextlib.redirect_stderr(io.StringIO()):
        return reconstruct(scan.frames, **scan.settings, workers=1, progress=False, **settings)


@cache
def ratio_at_unit_dose(optics: Optics, number: float) -> float:
    atom = optics.phase(np.array([[0, 0, number, 1]]))
    full, empty = (optics.scan(each, 1, noise=False).frames for each in (atom, 0 * atom))
    bright = empty > empty.max() / 2
    return float(np.sum((full - empty)[bright] ** 2 / empty[bright]) ** 0.5)


def heights(phase: NDArray, pixel: float) -> NDArray:
    return phase - ndimage.median_filter(phase, 2 * round(1.5 / pixel) + 1)


def one_field(kind: str, dose: float, seed: int, positivity: bool) -> tuple[Counter, list]:
    """What was counted, and each guest's signal-to-noise ratio and share of its height."""
    optics, rng = OPTICS[kind], np.random.default_rng((seed, dose))
    host = missing = single = np.zeros((0, 4))
    if kind == "flake":
        host, missing = flake("WSe2" if seed % 2 else "MoS2", rng)
    elif kind != "vacuum":
        host = framework(kind, rng)
    if len(host):
        numbers = rng.permutation(GUESTS).tolist()
        single = guests(np.vstack([host, missing]), optics.width - 4, numbers, rng)
    scan = optics.scan(optics.phase(np.vstack([host, single])), dose, seed)
    result = run(scan, seed=seed, positivity=positivity)
    pixel, found = result.pixel_size * 1e10, heights(result.phase, optics.pixel)
    # Where the pixels of `phase` lie among the atoms.
    first = (scan.positions[0] - scan.origin) * 1e10 - len(scan.obj) // 2 * optics.pixel
    corner = first - (result.centres_px[0] - np.floor(result.centres_px.min(axis=0) + 1e-6)) * pixel
    places = corner + np.moveaxis(np.indices(found.shape), 0, -1) * pixel

    def shares(atoms: NDArray) -> NDArray:
        if not len(atoms):
            return np.zeros(0)
        true = heights(optics.phase(atoms), optics.pixel)
        at_true = atoms[:, :2] / optics.pixel + len(true) // 2
        ours, theirs = (
            ndimage.map_coordinates(ndimage.maximum_filter(image, 3), at.T, order=0)
            for image, at in ((found, (atoms[:, :2] - corner) / pixel), (true, at_true))
        )
        return ours / theirs

    gaps = spatial.KDTree(np.vstack([host, single, missing])[:, :2]).query(places)[0]
    empty = (gaps > 2) & (np.abs(places).max(axis=-1) < optics.width / 2 - 1)
    peaks = found[empty & (found == ndimage.maximum_filter(found, 5))]
    vacancies = shares(missing[np.abs(missing[:, :2]).max(axis=1) < optics.width / 2 - 1])
    counts = Counter({least: int(np.sum(peaks > least)) for least in HEIGHTS})
    counts.update(area=empty.sum() * pixel**2 / 100, prior=int(result.report["positivity"]))
    counts.update(vacancies=len(vacancies), filled=int(np.sum(vacancies > 0.5)))
    ratios = [ratio_at_unit_dose(optics, number) * dose**0.5 for number in single[:, 2]]
    return counts, list(zip(ratios, shares(single), strict=True))


def pores(seeds: list[int], positivity: bool) -> None:
    print(
        "| specimen | e/A2 | prior on | empty nm2 | over 0.05 rad | over 0.1 | vacancies filled |"
    )
    print("| --- " * 7 + "|")
    singles = []
    for kind, dose in product(OPTICS, DOSES):
        total = Counter()
        for seed in seeds:
            counts, more = one_field(kind, dose, seed, positivity)
            total.update(counts)
            singles += more
        false = " | ".join(str(total[least]) for least in HEIGHTS)
        filled = f"{total['filled']}/{total['vacancies']}" if total["vacancies"] else ""
        print(
            f"| {kind} | {dose} | {total['prior']}/{len(seeds)} | {total['area']:.1f} "
            f"| {false} | {filled} |",
            flush=True,
        )
    print("\n| signal / noise | guests kept | median share of the height |\n| --- | --- | --- |")
    ratios, shares = np.transpose(singles)
    for low, high in pairwise(RATIOS):
        if (some := shares[(ratios >= low) & (ratios < high)]).size:
            print(f"| {low} to {high} | {np.sum(some > 0.5)}/{len(some)} | {np.median(some):.2f} |")


def bilayers(seeds: list[int]) -> None:
    """One scan of each, and its reconstructions with every seed."""
    print("| bilayer | e/A2 | prior on | correlation | without the prior |\n" + "| --- " * 5 + "|")
    for kind, twist, dose in BILAYERS:
        atoms = bilayer(kind, twist, np.random.default_rng(seeds[0]))
        scan = BILAYER_OPTICS.scan(BILAYER_OPTICS.phase(atoms), dose, seeds[0])
        results = [run(scan, seed=seed) for seed in seeds]
        *scores, plain = (
            np.corrcoef(np.angle(true[inside]), np.angle(found[inside]))[0, 1]
            for each in (*results, run(scan, seed=seeds[0], positivity=False))
            for true, found, inside in [metrics.align(scan, each)]
        )
        taken = sum(each.report["positivity"] for each in results)
        print(
            f"| {kind}, {twist} deg | {dose} | {taken:.0f}/{len(seeds)} "
            f"| {min(scores):.3f} to {max(scores):.3f} | {plain:.3f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["pores", "bilayers"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--no-positivity", dest="positivity", action="store_false")
    args = parser.parse_args()
    if args.table == "pores":
        pores(args.seeds, args.positivity)
    else:
        bilayers(args.seeds)


if __name__ == "__main__":
    main()
