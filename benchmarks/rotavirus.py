"""The three methods on a real scan, thinned, and scored on frames that none of them saw.

    python benchmarks/rotavirus.py scan.h5 [--every 3 5] [--bin 2] [--folder results]

scan.h5 is the rotavirus scan that Xiaopeng Wu and Yu Lei publish in Ptycho.jl, or a corner of it,
as the dataset `data` (slow, fast, row, column). Each method runs on its defaults, so ePIE and
LoRePIE choose their own steps. As a control, ePIE's image is also given the blur that scores best.
The lead is over the first row, and has its own, paired, error.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import ndimage

from ptypy_lorepie import Result, metrics, reconstruct

GEOMETRY: dict[str, Any] = {
    "energy": "300keV",
    "semiangle": "1.03mrad",
    "step": "3.125nm",
    "detector_pixel": "16.54urad",
    "defocus": "13.3um",
    "rotation": "-120.5deg",
    "transpose": True,
}
FACTORS = (2, 3, 4, 5)
BLURS_PX = (1.5, 2.5, 3.5, 5)
MARGIN_STEPS, MOST_FRAMES = 6, 800


class UnseenFrames:
    """A sample of the frames that all of the `FACTORS` skip, away from the scan's edge."""

    def __init__(self, path: Path) -> None:
        with h5py.File(path) as file:
            self.shape = file["data"].shape[:2]
            inner = slice(MARGIN_STEPS, -MARGIN_STEPS)
            places = np.indices(self.shape)[:, inner, inner].reshape(2, -1).T
            skipped = places[np.all([(places % n).any(axis=1) for n in FACTORS], axis=0)]
            self.places = np.random.default_rng(0).permutation(skipped)[:MOST_FRAMES]
            self.frames = np.array([file["data"][row, column] for row, column in self.places])

    def validate(self, result: Result) -> metrics.Validation:
        every = result.settings["every"]
        raster = result.positions.reshape(-1, len(range(0, self.shape[1], every)), 2)
        steps = (np.array([raster[1, 0], raster[0, 1]]) - raster[0, 0]) / every
        return metrics.validate(result, self.frames, raster[0, 0] + self.places @ steps)


def blurred(result: Result, sigma_px: float) -> Result:
    return replace(result, obj=ndimage.gaussian_filter(result.obj, sigma_px))


def scores(args: argparse.Namespace) -> Iterator[tuple[int, str, metrics.Validation]]:
    unseen = UnseenFrames(args.scan)
    for every, method in product(args.every, ("epie", "lorepie", "adaptive")):
        # With more workers, ePIE and LoRePIE would depend on their number.
        settings = {"every": every, "bin": args.bin, "method": method, "workers": 1}
        result = reconstruct(args.scan, **GEOMETRY, **settings, progress=False)
        if args.folder:
            args.folder.mkdir(exist_ok=True)
            result.save(args.folder / f"{method}_{every}.ptyr", overwrite=True)
        yield every, method, unseen.validate(result)
        if method == "epie":
            tried = (unseen.validate(blurred(result, sigma)) for sigma in BLURS_PX)
            yield every, "epie + blur", max(tried, key=lambda found: found.score)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path)
    parser.add_argument("--every", type=int, nargs="+", choices=FACTORS, default=[3, 5])
    parser.add_argument("--bin", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="keeps the results")
    print("every  method       validation score   lead")
    first = None
    for every, method, found in scores(parser.parse_args()):
        first = first or found
        lead, error = found.lead_over(first)
        print(
            f"{every:5}  {method:11}  {found.score:.4f} +- {found.standard_error:.4f}  "
            f"{lead:+.4f} +- {error:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
