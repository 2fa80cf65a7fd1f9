"""The image with a flaw that is corrected, beside that of the clean scan.

    python benchmarks/corrections.py [WORD ...] [--specimen film] [--seed 21]

Only energy, semi-angle and step are given. Each cell is the correlation with the true phase and
the share of its contrast that is kept; beside a bar, only where the specimen shows. A * marks a run
with a warning. Words choose the flaws whose names hold them.
"""

import argparse
import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from threadpoolctl import threadpool_limits

from ptypy_lorepie import InputError, metrics, reconstruct, simulate
from ptypy_lorepie.simulation.scan import Simulation

SCAN: dict[str, Any] = {"scan_shape": (22, 22), "rotation": "50deg"}
SPECIMENS: dict[str, dict[str, Any]] = {
    "particles": {"frame_size": 80, "step": "3.125nm", "fluence": "30e/A2", "defocus": "-7um"},
    "film": {"frame_size": 64, "step": "3.125nm", "fluence": "300e/A2", "defocus": "6.5um"},
    "crystal": {"frame_size": 64, "step": "0.6A", "fluence": "30000e/A2", "defocus": "10nm"},
}


def grid(scan: Simulation) -> NDArray:
    """The (y, x) of the detector's pixels, from its middle."""
    side = scan.frames.shape[-1]
    return np.indices((side, side)) - side // 2


def recorded(scan: Simulation, aperture: Any = 1.0, screen: Any = 1.0) -> NDArray:
    """Frames through a further `aperture`, and with a `screen` on the specimen."""
    half, obj, frames = len(scan.probe) // 2, scan.obj * screen, []
    spectrum = fft.fft2(scan.probe) * fft.ifftshift(aperture * np.ones(scan.probe.shape))
    for centre in (scan.positions - scan.origin) / scan.pixel_size:
        y, x = whole = np.rint(centre).astype(int)
        probe = fft.ifft2(ndimage.fourier_shift(spectrum, centre - whole))
        wave = probe * obj[y - half : y + half, x - half : x + half]
        frames.append(fft.fftshift(np.abs(fft.fft2(wave, norm="ortho")) ** 2))
    return np.random.default_rng(1).poisson(frames).reshape(scan.frames.shape)


def seams(scan: Simulation, gain: float, width: int) -> NDArray:
    return scan.frames * np.where((grid(scan) >= 2) & (grid(scan) < 2 + width), gain, 1).prod(0)


def chips(scan: Simulation) -> NDArray:
    down, across = (grid(scan) >= -2).astype(int)
    return scan.frames * np.array([[1.3, 0.7], [0.9, 1.1]])[down, across]


def fixed_pattern(scan: Simulation, spread: float) -> NDArray:
    return scan.frames * np.random.default_rng(0).lognormal(0, spread, scan.frames.shape[2:])


def spikes(scan: Simulation, side: int, height: float, every: int) -> NDArray:
    """`height` is in the disc's level."""
    rng, frames = np.random.default_rng(0), scan.frames.astype(np.float32)
    level = height * frames.mean(axis=(0, 1)).max()
    for frame in frames.reshape(-1, *frames.shape[2:])[::every]:
        y, x = rng.integers(0, len(frame) - side, 2)
        frame[y : y + side, x : x + side] += level * rng.uniform(0.5, 1.5, (side, side))
    return frames


def read_out_noise(scan: Simulation, electrons: float) -> NDArray:
    return 40 * np.random.default_rng(0).normal(scan.frames, electrons).astype(np.float32)


def cut(scan: Simulation, top: int, right: int) -> NDArray:
    """The edges lie so many pixels from the middle."""
    half = scan.frames.shape[-1] // 2
    return scan.frames[..., max(half - top, 0) :, : half + right]


def bullseye(scan: Simulation) -> NDArray:
    radii = np.hypot(*grid(scan)) / scan.frames.shape[-1] * 4
    return recorded(scan, (np.abs(radii - 0.3) > 0.07) & (np.abs(radii - 0.65) > 0.07))


def spokes(scan: Simulation) -> NDArray:
    return recorded(scan, np.sin(5 * np.arctan2(*grid(scan))) > -0.5)


FLAWS: dict[str, Callable[[Simulation], NDArray]] = {
    "none": lambda scan: scan.frames,
    "seams of gain 3, 2 pixels wide": partial(seams, gain=3, width=2),
    "seams of gain 0.4, 3 pixels wide": partial(seams, gain=0.4, width=3),
    "chips of gain 0.7 to 1.3": chips,
    "fixed pattern of 25%": partial(fixed_pattern, spread=0.25),
    "spikes of 1 pixel, 8 times the disc, in every frame": partial(
        spikes, side=1, height=8, every=1
    ),
    "spikes of 3 x 3, 30 times the disc, in a tenth": partial(spikes, side=3, height=30, every=10),
    "read-out noise of 0.3 electrons": partial(read_out_noise, electrons=0.3),
    "read-out noise of 3 electrons": partial(read_out_noise, electrons=3),
    "disc cut at the top": partial(cut, top=5, right=100),
    "disc cut at a corner": partial(cut, top=9, right=7),
    "bullseye aperture": bullseye,
    "aperture with five spokes": spokes,
}
BARS = {"bar over 45% of the field": (0.05, np.inf), "bar across the middle": (-0.15, 0.2)}
"""Their edges, in widths of the scan from its middle."""


def cell(scan: Simulation, frames: NDArray, mask: NDArray | None = None) -> str:
    optics = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
    try:
        with contextlib.redirect_stderr(io.StringIO()) as warnings:
            result = reconstruct(frames, **optics, workers=1, progress=False)
        true, found, inside = metrics.align(scan, result, mask=mask)
    except InputError:
        return "failed"
    phases = np.angle(true[inside]), np.angle(found[inside])
    mark = "*" if warnings.getvalue() else ""
    return f"{np.corrcoef(*phases)[0, 1]:.3f} / {np.polyfit(*phases, 1)[0]:.2f}{mark}"


def beside_bar(scan: Simulation, edges: tuple[float, float]) -> str:
    y, x = np.indices(scan.obj.shape) - np.array(scan.obj.shape)[:, None, None] / 2
    width_px = np.ptp(scan.positions, axis=0).mean() / scan.pixel_size
    across = (0.3 * y + 0.95 * x) / width_px
    hidden = (across > edges[0]) & (across < edges[1])
    frames = recorded(scan, screen=1 - ndimage.gaussian_filter(1.0 * hidden, 0.7))
    return cell(scan, frames, ~ndimage.binary_dilation(hidden, iterations=6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--specimen", choices=SPECIMENS)
    parser.add_argument("--seed", type=int, default=21)
    given = parser.parse_args()
    names = [given.specimen] if given.specimen else list(SPECIMENS)
    scans = [simulate(specimen=name, seed=given.seed, **SCAN, **SPECIMENS[name]) for name in names]
    print(f"| flaw | {' | '.join(names)} |\n{'| --- ' * (1 + len(names))}|")
    for flaw in (*FLAWS, *BARS):
        if not given.words or any(word in flaw for word in given.words):
            cells = (
                beside_bar(scan, BARS[flaw]) if flaw in BARS else cell(scan, FLAWS[flaw](scan))
                for scan in scans
            )
            print(f"| {flaw} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
