"""Draw the pictures of docs/troubleshooting.md: each fault's reconstruction beside its mend's.

    python tools/fault_pictures.py [NAME ...]

It prints each run's warnings, and how like the truth its image is.
"""

import sys
from pathlib import Path

import numpy as np
from faults import FAULTS, Fault, likeness
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from ptypy_lorepie import Result
from ptypy_lorepie.findings import flag, flags
from ptypy_lorepie.output.scale import length_text, round_down

FOLDER = Path(__file__).parents[1] / "docs/pictures"
RIM = [withStroke(linewidth=2, foreground="black")]


def title_of(fault: Fault) -> str:
    given = {name: value for name, value in fault.give.items() if value is not None}
    return fault.title or flags(given) or f"without {', '.join(map(flag, fault.give))}"


def draw(fault: Fault, wrong: Result, mended: Result) -> Figure:
    figure = Figure(figsize=(6.4, 2.75), layout="constrained")
    titles = "wrong", title_of(fault)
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
        label = {"color": "darkorange", "ha": "center", "weight": "bold", "path_effects": RIM}
        axes.text(ends.mean(), 0.9 * rows, length_text(length), **label)
    return figure


def main(names: list[str]) -> None:
    for name in names or FAULTS:
        fault = FAULTS[name]
        results = fault.wrong(), fault.mended()
        for truth, result in zip((fault.truth, fault.mended_truth), results, strict=True):
            scores = likeness(truth, result)
            said = (each for each in result.findings if each.level != "note")
            print(
                f"{name}: correlation {scores.correlation:.3f}, {scores.unscaled_psnr_db:.1f} dB",
                *(each.code for each in said),
                flush=True,
            )
        picture = FOLDER / f"fault-{name}.jpg"
        draw(fault, *results).savefig(picture, dpi=100, pil_kwargs={"quality": 80})


if __name__ == "__main__":
    main(sys.argv[1:])
