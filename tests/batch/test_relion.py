"""Real RELION extracts particles from a real batch, with the guide's command."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import run_batch, simulate

GUIDE = Path(__file__).parents[2] / "docs" / "guide-batch.md"
SIDE, STEP, PIXEL, BOX = 20, 1.7e-9, 4e-10, 48
DOTS = {(0, 0): 0.6, (0, 5e-9): 0.4, (3.5e-9, 0): 0.25}
"""A particle with a hand: the phase at each (slow, fast) place about its centre."""
CENTRES = {"field.1": (13e-9, 18e-9), "é+(2)": (19e-9, 14e-9)}
"""(slow, fast) from the first frame, by the name of the scan."""

pytestmark = pytest.mark.skipif(
    not shutil.which("relion_preprocess"), reason="RELION's relion_preprocess is not on the PATH"
)


def particle(slow, fast):
    return sum(
        peak * np.exp(-((slow - y) ** 2 + (fast - x) ** 2) / (2 * 1e-9**2))
        for (y, x), peak in DOTS.items()
    )


def record(path, centre):
    """A transposed scan, whose slow axis is the detector's x. Returns its settings."""
    optics = {"frame_size": 32, "step": f"{STEP}m", "fluence": "300e/A2", "transpose": True}
    pixel = simulate(specimen="empty", scan_shape=(2, 2), **optics).pixel_size
    fast, slow = (np.indices((129, 129)) - 64) * pixel + (SIDE - 1) * STEP / 2
    phase = particle(slow - centre[0], fast - centre[1])
    scan = simulate(specimen=phase, scan_shape=(SIDE, SIDE), **optics)
    np.save(path, scan.frames)
    return scan.settings


def test_relion_extracts_the_particles_bright_and_unmirrored(tmp_path):
    night, out = tmp_path / "night", tmp_path / "out"
    night.mkdir()
    for name, centre in CENTRES.items():
        settings = record(night / f"{name}.npy", centre)
    (night / "broken.npy").write_bytes(b"no scan")
    run_batch(night, out, **settings, pixel_size="4A", iterations=4, workers=1, progress=False)

    picks = {name: np.rint(np.divide(at, PIXEL)).astype(int) for name, at in CENTRES.items()}
    for name, (y, x) in picks.items():
        text = f"data_\nloop_\n_rlnCoordinateX #1\n_rlnCoordinateY #2\n{x} {y}\n"
        (out / "micrographs" / f"{name}_pick.star").write_text(text)
    guide = GUIDE.read_text(encoding="utf-8").replace("\\\n", "")
    command = shlex.split(re.search(r"^relion_preprocess .*", guide, re.MULTILINE)[0])
    subprocess.run(command, cwd=out, check=True, timeout=120)

    listing = (out / "Extract/particles.star").read_text(encoding="utf-8")
    assert re.search(r"opticsGroup1 +1 +4\.000000 +300\.000000", listing)
    assert len(re.findall(r"\d@Extract/", listing)) == len(picks)
    truth = particle(*(np.indices((BOX, BOX)) - BOX // 2) * PIXEL)
    for name, (y, x) in picks.items():
        extracted = mrcfile.read(out / f"Extract/micrographs/{name}.mrcs").squeeze()
        ours = mrcfile.read(out / f"micrographs/{name}.mrc")[y - BOX // 2 :, x - BOX // 2 :]
        # RELION also takes a ramp off.
        assert np.corrcoef(extracted.ravel(), ours[:BOX, :BOX].ravel())[0, 1] < -0.98
        smooth = ndimage.gaussian_filter(extracted, 1).ravel()
        assert np.corrcoef(smooth, truth.ravel())[0, 1] > 0.9
        assert np.corrcoef(smooth, truth.T.ravel())[0, 1] < 0.8
