"""Draw the pictures of docs/troubleshooting.md: each fault's reconstruction beside its mend's.

    python tools/fault_pictures.py [NAME ...]

It prints each run's messages, and how well the mended image correlates with the truth.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

from ptypy_lorepie import Result, metrics, reconstruct, simulate
from ptypy_lorepie.output.scale import length_text, round_down
from ptypy_lorepie.simulation.scan import Simulation

FOLDER = Path(__file__).parents[1] / "docs/pictures"
PARTICLES = {
    "scan_shape": (18, 18),
    "frame_size": 64,
    "step": "3.125nm",
    "fluence": "100e/A2",
    "seed": 3,
}
CRYSTAL = {"specimen": "crystal", "step": "0.5A", "defocus": "4nm", "fluence": "3e4e/A2"}
FIRST_LOST, LOST, EARLY = 150, 3, 6


@dataclass(frozen=True)
class Scene:
    """A simulated scan, as a file holds it and as its user describes it."""

    scan: dict[str, Any] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    """In place of the true settings. None leaves one out."""
    stored: Callable[[NDArray], NDArray] = np.asarray

    def truth(self) -> Simulation:
        return simulate(**PARTICLES | self.scan)

    def inputs(self) -> tuple[NDArray, dict[str, Any]]:
        truth = self.truth()
        given = truth.settings | self.given
        return self.stored(truth.frames), {k: v for k, v in given.items() if v is not None}

    def run(self) -> Result:
        frames, given = self.inputs()
        return reconstruct(frames, **given, workers=1, progress=False)


@dataclass(frozen=True)
class Fault:
    wrong: Scene
    mended: Scene
    mend: str
    """The title of the second panel."""
    same_greys: bool = True


def flat(frames: NDArray) -> NDArray:
    return frames.reshape(-1, *frames.shape[2:])


def snaking(frames: NDArray) -> NDArray:
    return np.array([row[::-1] if number % 2 else row for number, row in enumerate(frames)])


def some_lost(frames: NDArray) -> NDArray:
    """The detector records on until it has its number of frames, by then with the beam off."""
    stack = np.delete(flat(frames), np.s_[FIRST_LOST : FIRST_LOST + LOST], axis=0)
    return np.insert(stack, [len(stack)] * LOST, 0, axis=0)


def blanks_inserted(frames: NDArray) -> NDArray:
    return np.insert(some_lost(frames), [FIRST_LOST] * LOST, 0, axis=0)[:-LOST]


def started_early(frames: NDArray) -> NDArray:
    """The first frames are of the parked beam, and the last ones are missing."""
    stack = flat(frames)
    parked = np.random.default_rng(0).poisson([stack.mean(axis=0)] * EARLY)
    return np.concatenate([parked, stack[:-EARLY]])


def first_dropped(frames: NDArray) -> NDArray:
    stack = started_early(frames)
    return np.concatenate([stack[EARLY:], 0 * stack[:EARLY]])


def roots(frames: NDArray) -> NDArray:
    return np.sqrt(frames, dtype=np.float32)


def centred(frames: NDArray) -> NDArray:
    stack = flat(frames).astype(np.float32)
    middle = np.array(ndimage.center_of_mass(stack.mean(axis=0)))
    return np.array([ndimage.shift(f, middle - ndimage.center_of_mass(f), order=1) for f in stack])


def by_flags(
    scan: dict[str, Any],
    wrong: dict[str, Any],
    right: dict[str, Any],
    stored: Callable[[NDArray], NDArray] = np.asarray,
) -> tuple[Scene, Scene]:
    return Scene(scan, wrong, stored), Scene(scan, right, stored)


FAULTS = {
    "negative": Fault(
        *by_flags({}, {"defocus": "-6.5um", "rotation": None}, {"defocus": "6.508um"}),
        "--rotation 0deg --defocus 6.508um",
        same_greys=False,
    ),
    "bowl": Fault(
        *by_flags({"descan": (1, 0, 0, 1)}, {"descan": "off"}, {}),
        "without --descan off",
        same_greys=False,
    ),
    "ghosts": Fault(
        *by_flags({"defocus": "2um", "step": "2.5nm"}, {}, {"serpentine": True}, snaking),
        "--serpentine",
    ),
    "stripes": Fault(
        *by_flags({"transpose": True}, {"transpose": False}, {}), "--transpose", same_greys=False
    ),
    "streaks": Fault(
        *by_flags({"scan_shape": (16, 20)}, {"scan_shape": "20x16"}, {"scan_shape": "16x20"}, flat),
        "--scan-shape 16x20",
        same_greys=False,
    ),
    "tear": Fault(Scene(stored=some_lost), Scene(stored=blanks_inserted), "blank frames inserted"),
    "strip": Fault(
        Scene(stored=started_early), Scene(stored=first_dropped), "the first frames dropped"
    ),
    "squeezed": Fault(Scene(stored=roots), Scene(stored=lambda f: roots(f) ** 2), "squared"),
    "centred": Fault(Scene(stored=centred), Scene(), "the raw frames"),
    "thick": Fault(
        *by_flags(CRYSTAL | {"thickness": "16nm"}, {"thickness": "off"}, {}), "the default"
    ),
    "blurred": Fault(
        *by_flags({"source_size": "1.7nm"}, {"source_size": "off"}, {}), "the default"
    ),
    "faded": Fault(
        Scene({"fluence": "0.1e/A2"}),
        Scene({"fluence": "10e/A2"}),
        "100 times the dose",
        same_greys=False,
    ),
    "edges": Fault(
        *by_flags(
            {"step": "9nm", "scan_shape": (9, 9), "fluence": "10e/A2"}, {"method": "epie"}, {}
        ),
        "--method adaptive",
        same_greys=False,
    ),
}


def draw(fault: Fault, wrong: Result, mended: Result) -> Figure:
    figure = Figure(figsize=(6.4, 2.75), layout="constrained")
    titles = "wrong", fault.mend
    for axes, result, title in zip(figure.subplots(1, 2), (wrong, mended), titles, strict=True):
        phase = result.phase
        greys = np.quantile(mended.phase if fault.same_greys else phase, (0.002, 0.998))
        image = axes.imshow(phase, "gray", clim=tuple(greys), interpolation="bicubic")
        figure.colorbar(image, label="phase (rad)", shrink=0.9)
        axes.set_title(title, size=10)
        axes.set_axis_off()
        rows, columns = phase.shape
        length = round_down(0.4 * columns * result.pixel_size)
        ends = 0.05 * columns + np.array([0, length / result.pixel_size])
        axes.plot(ends, [0.94 * rows] * 2, color="darkorange", linewidth=3)
        label = {"color": "darkorange", "ha": "center", "weight": "bold"}
        axes.text(ends.mean(), 0.9 * rows, length_text(length), **label)
    return figure


def main(names: list[str]) -> None:
    for name in names or FAULTS:
        fault, results = FAULTS[name], []
        for title, scene in (("wrong", fault.wrong), ("mended", fault.mended)):
            results.append(scene.run())
            print(f"{name}, {title}:", *results[-1].notes, sep="\n  ")
        likeness = metrics.compare(fault.mended.truth(), results[1]).correlation
        print(f"  The correlation with the truth is {likeness:.3f}.", flush=True)
        picture = FOLDER / f"fault-{name}.jpg"
        draw(fault, *results).savefig(picture, dpi=100, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    main(sys.argv[1:])
