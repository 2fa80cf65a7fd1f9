"""Draw docs/pictures/rotavirus-methods.jpg: the results that benchmarks/rotavirus.py scores.

python benchmarks/rotavirus.py scan.h5 --folder results
python tools/results_picture.py results
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ptypy_lorepie import Result, load_result

PICTURE = Path(__file__).parents[1] / "docs/pictures/rotavirus-methods.jpg"
METHODS = {"epie": "ePIE", "lorepie": "LoRePIE", "adaptive": "adaptive (default)"}
FACTORS = (3, 5)
FIELD_NM, BAR_NM, PIXELS = 185, 50, 400
GREY_RAD = (-0.25, 0.45)


def upright_phase(result: Result) -> np.ndarray:
    """A square along the scan's own axes, from its first position."""
    positions, side = result.centres_px, round(len(result.positions) ** 0.5)
    axes = positions[[side, 1]] - positions[0]
    axes *= FIELD_NM * 1e-9 / result.pixel_size / PIXELS / np.linalg.norm(axes[0])
    wave = ndimage.affine_transform(result.obj, axes.T, positions[0], (PIXELS, PIXELS))
    return np.angle(wave * wave.mean().conj())


def main(folder: Path) -> None:
    figure = Figure(figsize=(9.6, 6.2), layout="constrained")
    panels = figure.subplots(len(FACTORS), len(METHODS))
    for row, every in zip(panels, FACTORS, strict=True):
        for axes, (method, title) in zip(row, METHODS.items(), strict=True):
            phase = upright_phase(load_result(folder / f"{method}_{every}.ptyr"))
            image = axes.imshow(phase, "gray", clim=GREY_RAD, extent=(0, FIELD_NM, 0, FIELD_NM))
            axes.set_title(f"{title}, 1 frame in {every**2}")
            axes.set_axis_off()
    panels[-1, 0].plot([8, 8 + BAR_NM], [8, 8], color="yellow", linewidth=3)
    panels[-1, 0].text(8 + BAR_NM / 2, 12, f"{BAR_NM} nm", color="yellow", ha="center", size=12)
    figure.colorbar(image, ax=panels, label="phase (rad)", shrink=0.6)
    figure.savefig(PICTURE, dpi=100, pil_kwargs={"quality": 70, "optimize": True})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
