"""Draw the pictures of the README, the tutorial and the guide to thick crystals.

    python tools/tutorial_pictures.py rotavirus/scan.h5 FOLDER

The runs are those of the pages, and print what the pages quote. FOLDER keeps their results, and a
run that is already there is not repeated.
"""

import argparse
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from PIL import Image

from ptypy_lorepie import load_result, metrics, reconstruct, simulate
from ptypy_lorepie.cli import main as lorepie
from ptypy_lorepie.output.field import scanned_field

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
OPTICS = {"energy": "300keV", "semiangle": "1.03mrad", "step": "3.125nm"}
METHODS = {"epie": "ePIE", "lorepie": "LoRePIE", "adaptive": "Adaptive (default)"}
CREDIT = "Real scan of rotavirus. Data: Xiaopeng Wu and Yu Lei, Ptycho.jl (MIT licence)"
CLIPPED_PERCENT = 0.2


def run(path, data, **settings):
    return load_result(path) if path.exists() else reconstruct(data, output=path, **settings)


def save(image, name, width):
    image = image.convert("RGB")
    image.thumbnail((width, width), Image.Resampling.LANCZOS)
    image.save(PICTURES / name, quality=68, optimize=True)


def draw(name, rows, pixel_nm, bar_nm, caption, limits=None):
    """`rows` of {title: phase}. Without `limits`, each image has its own greys."""
    columns = len(rows[0])
    figure = Figure(figsize=(3.2 * columns + 0.7 * bool(limits), 3.45 * len(rows) + 0.3), dpi=110)
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for line, row in zip(grid, rows, strict=True):
        for axes, (title, phase) in zip(line, row.items(), strict=True):
            low, high = limits or np.percentile(phase, (CLIPPED_PERCENT, 100 - CLIPPED_PERCENT))
            shown = axes.imshow(phase, cmap="gray", vmin=low, vmax=high, interpolation="lanczos")
            axes.set(title=title, xticks=[], yticks=[], frame_on=False)
        bar = bar_nm / pixel_nm, f"{bar_nm:g} nm", "lower left", 0.3
        line[0].add_artist(AnchoredSizeBar(line[0].transData, *bar, size_vertical=len(phase) / 90))
    if limits:
        figure.colorbar(shown, ax=grid, label="phase (rad)", shrink=0.9, pad=0.015)
    figure.supxlabel(caption, fontsize="medium")
    figure.savefig(png := io.BytesIO())
    save(Image.open(png), name, 1200)


def rotavirus(scan, folder):
    flags = [f"--{name}={value}" for name, value in OPTICS.items()]
    if not (inspected := folder / "scan_inspect.png").exists():
        lorepie(["inspect", str(scan), "-o", str(inspected), *flags])
    save(Image.open(inspected), "tutorial-inspect.jpg", 1300)
    full = run(folder / "full.ptyr", scan, **OPTICS)
    save(Image.open(folder / "full.png"), "tutorial-overview.jpg", 1500)

    def thinned(method, every):
        path = folder / f"{method}{every}.ptyr"
        return run(path, scan, **OPTICS, method=method, every=every).upright()[0]

    rows = [
        {f"{label}, 1 frame in {every**2}": thinned(name, every) for name, label in METHODS.items()}
        for every in (3, 5)
    ]
    scale = full.pixel_size * 1e9, 50
    draw("tutorial-thinned.jpg", rows, *scale, CREDIT)
    epie, _, adaptive = rows[0].items()
    row = dict([epie, adaptive, ("Adaptive, all frames", full.upright()[0])])
    draw("rotavirus.jpg", [row], *scale, CREDIT)


def beside_the_truth(truth, results):
    """The phases. Each one's median, which lies between the atoms, is made zero."""
    probe = next(iter(results.values())).probe
    centres_px = (truth.positions.reshape(-1, 2) - truth.origin) / truth.pixel_size
    phases = {"Truth": scanned_field(truth.obj, centres_px, probe, truth.slices).phase}
    for title, result in results.items():
        phases[title] = result.phase
        print(f"{title}: correlation {metrics.compare(truth, result).correlation:.2f}")
    return {title: phase - np.median(phase) for title, phase in phases.items()}


def monolayer(folder):
    truth = simulate(specimen="crystal", vacancy=True, scan_shape=(40, 40), frame_size=64)
    runs = {
        METHODS["epie"]: {"method": "epie"},
        METHODS["adaptive"]: {},
        "Adaptive, --no-positivity": {"positivity": False},
    }
    results = {
        title: run(folder / f"layer_{index}.ptyr", truth.frames, **truth.settings, **settings)
        for index, (title, settings) in enumerate(runs.items())
    }
    row = beside_the_truth(truth, results)
    caption = "Simulated monolayer with one vacancy, 10,000 e/Å²"
    draw("crystal.jpg", [row], truth.pixel_size * 1e9, 0.5, caption, (-0.1, row["Truth"].max()))


def thick_crystal(folder):
    layout = {"scan_shape": (20, 20), "frame_size": 48, "step": "0.5A"}
    truth = simulate(specimen="crystal", thickness="12nm", tilt="8mrad,6mrad", **layout)
    names = "energy", "semiangle", "step", "defocus", "rotation"
    given = {name: truth.settings[name] for name in names}
    one = run(folder / "one.ptyr", truth.frames, **given, thickness="off")
    thick = run(folder / "thick.ptyr", truth.frames, **given)
    row = beside_the_truth(truth, {"One slice": one, f"{len(thick.slices)} slices": thick})
    caption = "Simulated crystal, 12 nm thick and tilted by 10 mrad"
    draw("guide-thick.jpg", [row], truth.pixel_size * 1e9, 0.2, caption, (-0.3, row["Truth"].max()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scan", type=Path, help="the rotavirus scan of the tutorial")
    parser.add_argument("folder", type=Path, help="where the results are kept")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    monolayer(args.folder)
    thick_crystal(args.folder)
    rotavirus(args.scan, args.folder)
