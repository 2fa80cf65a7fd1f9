"""Draw the report and the pair of micrographs in the guide to a night of scans.

    python tools/batch_pictures.py FOLDER

FOLDER keeps the simulated scans and their batch. The report's picture needs `chromium` on the PATH.
The guide's curves come from benchmarks/averaging.py.
"""

import argparse
import os
import subprocess
from datetime import datetime, timedelta
from pathlib import Path

import mrcfile
import numpy as np
from PIL import Image
from tutorial_pictures import OPTICS, draw, save

from ptypy_lorepie import run_batch, simulate

DEFOCUS_UM = (5.9, 6.0, 6.3, 6.5, 6.9, 7.2, 7.3, 6.1)
EMPTY, CUT_SHORT = 6, 7
EVENING = datetime(2026, 3, 4, 21)


def record(night):
    night.mkdir(parents=True)
    for number, defocus in enumerate(DEFOCUS_UM, start=1):
        scan = simulate(
            specimen="empty" if number == EMPTY else "particles",
            scan_shape=(28, 28),
            frame_size=64,
            fluence="15e/A2",
            defocus=f"{defocus}um",
            rotation="20deg",
            seed=number,
            **OPTICS,
        )
        np.save(path := night / f"field_{number}.npy", scan.frames)
        if number == CUT_SHORT:
            os.truncate(path, path.stat().st_size // 3)
        os.utime(path, ((EVENING + timedelta(minutes=50 * number)).timestamp(),) * 2)


def report(out):
    flags = ["--headless", "--disable-background-networking", "--hide-scrollbars"]
    flags += [f"--user-data-dir={out.parent / 'browser'}", "--window-size=1200,1020"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    png, page = out.parent / "report.png", (out / "report.html").as_uri()
    subprocess.run(["chromium", *flags, f"--screenshot={png}", page], check=True)
    save(Image.open(png), "guide-batch-report.jpg", 1200)


def twins(out, scan):
    names = (f"{kind}/{scan.name}.mrc" for kind in ("micrographs", "denoised"))
    row = {name: mrcfile.read(out / name) for name in names}
    caption = "Simulated particles, 15 e/Å²"
    draw("guide-batch-twins.jpg", [row], scan.pixel_size * 1e9, 20, caption)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="where the scans and the batch are kept")
    folder = parser.parse_args().folder.absolute()
    if not (folder / "night").exists():
        record(folder / "night")
    outcomes = run_batch(folder / "night", folder / "out", **OPTICS, workers=1)
    report(folder / "out")
    twins(folder / "out", next(each for each in outcomes if each.status == "sound"))
