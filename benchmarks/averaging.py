"""One particle, averaged over many scans at low dose: its ring correlation with the truth.

    python benchmarks/averaging.py FOLDER [--scans 64] [--fluence 5] [--picture averaging.png]

Each scan has fresh noise, another defocus, and the particle at another place under the raster. The
images are a batch's MRC files. FOLDER keeps them, and a scan that is there is not repeated.
"""

import argparse
import sys
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from ptypy_lorepie import physics, reconstruct, simulate
from ptypy_lorepie.batch.layout import Layout
from ptypy_lorepie.batch.micrographs import images_of

SCAN: dict[str, Any] = {"scan_shape": (16, 16), "frame_size": 48, "step": "2.8nm"}
ROTATION = np.radians(20)
APERTURE = 1.034e-3 / physics.electron_wavelength(300e3)
"""Its radius, in cycles per metre."""
PIXEL, BOX = 4.5e-10, 72
DEFOCUS_UM = 4.0, 5.5
WANDER = 4e-9
RADIUS, BLOBS, BLOB_SIGMA, BLOB_PHASE = 12e-9, 3400, 3.7e-10, 0.02
BANDS = ((0.05, 0.25), (0.25, 0.5), (0.5, 1.0), (1.0, 1.5), (1.5, 1.8), (1.8, 2.0))
"""In radii of the aperture."""
IMAGES = {
    "unfiltered": ("adaptive", Layout.micrograph),
    "denoised": ("adaptive", Layout.denoised),
    "ePIE": ("epie", Layout.micrograph),
}
FREQUENCY = np.hypot(*np.meshgrid(*[fft.fftfreq(BOX, PIXEL)] * 2)) / APERTURE


def particle() -> NDArray:
    """The (slow, fast) places of blobs that fill a shell at random, so that it has no symmetry."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((BLOBS, 3))
    points *= rng.uniform(0.7, 1, (BLOBS, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    return RADIUS * points[:, :2]


def drawn(places: NDArray, side: int, pixel: float) -> NDArray:
    axis = (np.arange(side) - side // 2) * pixel
    down, across = np.exp(-0.5 * ((axis - places.T[..., None]) / BLOB_SIGMA) ** 2)
    return BLOB_PHASE * down.T @ across


def record(layouts: dict[str, Layout], number: int, fluence: float) -> None:
    """Simulate one scan and write each method's micrographs."""
    rng = np.random.default_rng([1, number])
    places = physics.raster_positions(particle() + rng.uniform(-WANDER, WANDER, 2), 1, ROTATION)
    pixel = simulate(**SCAN | {"scan_shape": (2, 2)}, specimen="empty").pixel_size
    scan = simulate(
        **SCAN,
        specimen=drawn(places, 192, pixel),
        defocus=f"{rng.uniform(*DEFOCUS_UM)}um",
        rotation=f"{ROTATION}rad",
        fluence=f"{fluence}e/A2",
        seed=number,
    )
    given = {name: value for name, value in scan.settings.items() if name != "defocus"}
    run = partial(reconstruct, scan.frames, **given, workers=1, progress=False)
    # As in a batch, the defocus is measured. ePIE is spared the time, and gets the fitted one.
    results = {"adaptive": run()}
    defocus = f"{results['adaptive'].geometry['defocus'] * 1e9:.0f}nm"
    results["epie"] = run(method="epie", defocus=defocus)
    sound = {method: result.sound for method, result in results.items()}
    print(f"{number}: {defocus} for {scan.settings['defocus']}, sound {sound}", file=sys.stderr)
    for method, result in results.items():
        for path, content in images_of(result, layouts[method], str(number), PIXEL).items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def extracted(path: Path, truth: NDArray) -> NDArray:
    """The particle's phase in a box, aligned on the truth to a twentieth of a pixel."""
    image = -mrcfile.read(path).astype(float)
    image -= np.median(image)
    template = np.pad(truth, [(0, side - BOX) for side in image.shape])
    shift, *_ = phase_cross_correlation(template, image, upsample_factor=20, normalization=None)
    return fft.ifft2(ndimage.fourier_shift(fft.fft2(image), shift)).real[:BOX, :BOX]


def spectrum(image: NDArray) -> NDArray:
    """Under a soft round mask, as a refinement would see it."""
    radius = np.hypot(*(np.indices(image.shape) - BOX // 2)) / (BOX // 2)
    mask = np.sin(np.pi / 2 * np.clip((1 - radius) / 0.2, 0, 1)) ** 2
    return fft.fft2((image - np.average(image, weights=mask)) * mask)


def likeness(image: NDArray, truth: NDArray, bands: Any) -> NDArray:
    """The correlation and the kept contrast, (2, band). Each is the mean over a band's rings."""
    ours, true = spectrum(image), spectrum(truth)
    width = FREQUENCY[0, 1]
    rings = np.rint(FREQUENCY / width).astype(int).ravel()
    # The mask has left nothing in ring 0.
    cross, own, full = (
        np.bincount(rings, (a * b.conj()).real.ravel())[1:]
        for a, b in ((ours, true), (ours, ours), (true, true))
    )
    curves = np.array([cross / np.sqrt(own * full), cross / full])
    at = np.arange(1, len(cross) + 1) * width
    return np.transpose([curves[:, (at >= low) & (at < up)].mean(axis=1) for low, up in bands])


def counts_for(scans: int) -> list[int]:
    return [4**power for power in range(8) if 4**power < scans] + [scans]


def averaged(stack: NDArray, count: int, truth: NDArray, bands: Any) -> NDArray:
    """The mean `likeness` of the averages of `count` scans, of which no two share a scan."""
    groups = stack[: len(stack) // count * count].reshape(-1, count, BOX, BOX)
    return np.mean([likeness(each.mean(axis=0), truth, bands) for each in groups], axis=0)


def stacks_in(folder: Path, scans: int, fluence: float) -> tuple[dict[str, NDArray], NDArray]:
    """The aligned particles of each kind of image, and the truth."""
    layouts = {method: Layout(folder / f"{method}-{fluence:g}") for method, _ in IMAGES.values()}
    for number in range(scans):
        if not all(each.thumbnail(str(number)).exists() for each in layouts.values()):
            record(layouts, number, fluence)
    truth = drawn(particle(), BOX, PIXEL)
    stacks = {
        name: np.array([extracted(path(layouts[method], str(n)), truth) for n in range(scans)])
        for name, (method, path) in IMAGES.items()
    }
    return stacks, truth


def print_table(stacks: dict[str, NDArray], truth: NDArray) -> None:
    print("| image | scans |", " | ".join(f"{low:g} to {up:g}" for low, up in BANDS), "|")
    print("| --- " * (2 + len(BANDS)) + "|")
    for name, stack in stacks.items():
        for count in counts_for(len(stack)):
            pairs = averaged(stack, count, truth, BANDS).T
            print(f"| {name} | {count} |", " | ".join(f"{a:.3f} / {b:.2f}" for a, b in pairs), "|")


def print_lead(stacks: dict[str, NDArray], truth: NDArray) -> None:
    """That of the unfiltered average over ePIE's, with the jackknife's error over the scans."""
    pair = np.stack([stacks["unfiltered"], stacks["ePIE"]], axis=1)

    def lead(sums: NDArray, bands: Any = BANDS) -> NDArray:
        return likeness(sums[0], truth, bands)[0] - likeness(sums[1], truth, bands)[0]

    whole = pair.sum(axis=0)
    errors = np.std([lead(whole - each) for each in pair], axis=0) * np.sqrt(len(pair) - 1)
    cells = (f"{a:+.3f} ± {b:.3f}" for a, b in zip(lead(whole), errors, strict=True))
    print(f"| lead over ePIE | {len(pair)} |", " | ".join(cells), "|")
    width = FREQUENCY[0, 1]
    middles = np.arange(width, BANDS[-1][1], width)
    leads = lead(whole, [(at - width / 2, at + width / 2) for at in middles])
    behind = ", ".join(f"{middles[n]:.2f} by {-leads[n]:.3f}" for n in np.flatnonzero(leads < 0))
    print(f"Of {len(middles)} single rings, ePIE leads at: {behind or 'none'}.")


def picture(stacks: dict[str, NDArray], truth: NDArray) -> Figure:
    edges = np.arange(0.05, 2.0, 0.1)
    bands, middles = list(pairwise(edges)), edges[:-1] + 0.05
    scans = len(stacks["unfiltered"])
    figure = Figure(figsize=(10, 5.6), dpi=100, layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(1, 1.15))
    images = {"truth": truth} | {f"{k}, {scans} scans": v.mean(axis=0) for k, v in stacks.items()}
    for axes, (title, image) in zip(above.subplots(1, 4), images.items(), strict=True):
        level = np.median(image[:8, :8])
        axes.imshow(level - image, cmap="gray", vmin=-truth.max(), vmax=0.05)
        axes.set(title=title, xticks=[], yticks=[])
    counts = [1, round(scans**0.5), scans]
    panels = below.subplots(1, len(counts), sharey=True)
    for axes, count in zip(panels, counts, strict=True):
        for (name, stack), style in zip(stacks.items(), ("-", ":", "--"), strict=True):
            axes.plot(middles, averaged(stack, count, truth, bands)[0], style, label=name)
        axes.set(title=f"{count} scan{'s' * (count > 1)}", xlim=(0, 2), ylim=(-0.05, 1.02))
        axes.set(xlabel="frequency (radii of the aperture)")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="ring correlation with the truth")
    panels[-1].legend(loc="lower left")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="where the micrographs are kept")
    parser.add_argument("--scans", type=int, default=64)
    parser.add_argument("--fluence", type=float, default=5, help="in electrons per square angstrom")
    parser.add_argument("--picture", type=Path, help="where to draw the curves")
    args = parser.parse_args()
    found = stacks_in(args.folder, args.scans, args.fluence)
    print_table(*found)
    print_lead(*found)
    if args.picture:
        picture(*found).savefig(args.picture)
