import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from ptypy_lorepie.cli import main
from ptypy_lorepie.output.ptyr import load_result

QUICK = ("--method", "epie", "--workers", "1")
PAPER = ("plan", "--energy", "300keV", "--semiangle", "1.034mrad", "--defocus", "13um")


@pytest.fixture
def lorepie(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(list(words)) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def scan(lorepie, dots):
    np.save("my scan.npy", dots.frames.reshape(26, 26, 48, 48))
    return "my scan.npy"


def number(pattern, text):
    return float(re.search(pattern, text)[1].replace(",", ""))


def parallax_panel_is_filled(path):
    picture = imread(path)
    panel = picture[150:400, 1250:1500, 0]
    return (panel < 0.9).mean() > 0.3


def test_reconstruct_records_what_it_measured(lorepie, scan, dots_flags):
    lorepie("reconstruct", scan, "-o", "out.ptyr", *dots_flags, *QUICK, "--iterations", "3")
    result = load_result("out.ptyr")
    assert {result.origins[name] for name in ("rotation", "transpose", "defocus")} == {"measured"}
    assert result.origins["step"] == "given"
    low, middle, high = np.percentile(np.asarray(result.phase), (1, 50, 99))
    assert high - middle > 1.5 * (middle - low)


class TestInspect:
    def test_with_optics(self, lorepie, scan, dots, dots_flags):
        out, err = lorepie("inspect", scan, *dots_flags, *QUICK)
        counts = dots.frames.sum((1, 2)).mean()
        assert "26 x 26 x 48 x 48" in out and "uint16" in out and not err
        assert number(r"Counts: ([\d,]+)", out) == round(counts)
        assert number(r"radius ([\d.]+)", out) == pytest.approx(11, abs=0.2)
        assert number(r"rotation ([\d.]+)deg", out) == pytest.approx(37, abs=1)
        assert number(r"defocus ([\d.]+)um", out) == pytest.approx(6, rel=0.03)
        assert number(r"Overlap (\d+)%", out) == pytest.approx(83, abs=1)
        assert number(r"fluence ([\d.]+)", out) == pytest.approx(counts / 16**2, rel=0.01)
        assert number(r"with (\d+) MB for 676 frames", out) == round(dots.frames.nbytes / 1e6)
        assert number(r"([\d.]+) ms a frame", out) > 0
        assert parallax_panel_is_filled("my scan_inspect.png")

    def test_without_optics(self, lorepie, scan):
        out, err = lorepie("inspect", scan, "-o", "look.png", *QUICK)
        assert number(r"rotation of ([\d.]+)deg", out) == pytest.approx(37, abs=1)
        assert number(r"overlap of (\d+)%", out) == pytest.approx(83, abs=1)
        assert "Memory" in out and "Time" in out and "--energy" in err
        assert parallax_panel_is_filled("look.png")

    def test_memory_is_for_all_frames_and_not_the_trial(self, lorepie, dots):
        np.save("big.npy", np.tile(dots.frames[:25].reshape(5, 5, 48, 48), (12, 12, 1, 1)))
        out, _ = lorepie("inspect", "big.npy")
        assert "17 MB for 3,600 frames" in out and "sweeps of adaptive" in out

    @pytest.mark.parametrize(
        ("flags", "warning"),
        [(("--defocus", "20um"), "does not fit its window"), (("--every", "9"), "do not overlap")],
    )
    def test_warnings(self, lorepie, scan, dots_flags, flags, warning):
        assert warning in lorepie("inspect", scan, *dots_flags, *QUICK, *flags).err

    def test_too_small_to_calibrate(self, lorepie, dots, dots_flags):
        np.save("small.npy", dots.frames[:8].reshape(2, 4, 48, 48))
        out, err = lorepie("inspect", "small.npy", *dots_flags, *QUICK)
        assert "fluence" in out and "Time" in out and "Cannot measure" in err
        assert not parallax_panel_is_filled("small_inspect.png")

    def test_stack_of_unknown_shape(self, lorepie, dots):
        np.save("stack.npy", dots.frames[:30])
        out, err = lorepie("inspect", "stack.npy")
        assert "Counts" in out and "--scan-shape" in err
        assert "30 frames" in lorepie("inspect", "stack.npy", "--scan-shape", "6x6", status=2).err

    @pytest.mark.parametrize("fill", [0, np.nan])
    def test_blank_frames_are_still_described(self, lorepie, fill):
        np.save("$blank$.npy", np.full((6, 6, 16, 16), fill, np.float32))
        out, err = lorepie("inspect", "$blank$.npy")
        assert "Counts: 0 a frame" in out and "Check the file" in err
        assert Path("$blank$_inspect.png").exists()

    @pytest.mark.parametrize("picture", ["my scan.npy", "absent/look.png"])
    def test_a_bad_picture_path_is_refused_first(self, lorepie, scan, picture):
        assert not lorepie("inspect", scan, "-o", picture, status=2).out
        assert np.load(scan).shape == (26, 26, 48, 48)


class TestPlan:
    @staticmethod
    def columns(text):
        rows = [re.split(r"\s{2,}", line.strip()) for line in text.split("\n\n")[1].splitlines()]
        return {name: cells for name, *cells in zip(*rows, strict=True)}

    def test_the_papers_scan(self, lorepie):
        flags = ("--step", "3.125nm", "--field", "396nm", "--detector-pixel", "16.54urad")
        table = self.columns(lorepie(*PAPER, "--dose", "22.8e/A2", *flags).out)
        overlaps = [int(cell[:-1]) for cell in table["overlap"]]
        assert overlaps == pytest.approx([85, 71, 56, 43, 30], abs=1)
        fluences = [float(cell) for cell in table["fluence (e/A2)"]]
        assert fluences == pytest.approx([22.8 / n**2 for n in range(1, 6)], rel=0.01)
        assert (table["raster"][0], table["frames"][0]) == ("127 x 127", "16,129")
        assert table["oversampling"][0] == "19"

    def test_steps_give_the_stated_overlaps(self, lorepie):
        table = self.columns(lorepie(*PAPER, "--fluence", "1000e/nm2").out)
        y, x = np.mgrid[-14:14:0.05, -14:14:0.05]
        probe = np.hypot(y, x) < 1.034 * 13
        for step, overlap in zip(table["step"], table["overlap"], strict=True):
            shared = probe & (np.hypot(y, x - float(step[:-2])) < 1.034 * 13)
            assert 100 * shared.sum() / probe.sum() == pytest.approx(int(overlap[:-1]), abs=0.3)
        assert set(table["fluence (e/A2)"]) == {"10"}

    @pytest.mark.parametrize("dose", [("--dose", "24966e"), ("--current", "4pA", "--dwell", "1ms")])
    def test_dose_per_frame(self, lorepie, dose):
        assert set(self.columns(lorepie(*PAPER, *dose).out)["electrons a frame"]) == {"24,966"}

    def test_warnings(self, lorepie):
        err = lorepie(*PAPER, "--dose", "9e", "--step", "30nm", "--detector-pixel", "0.1mrad").err
        assert "does not fit its window" in err and "do not overlap" in err

    @pytest.mark.parametrize(
        ("words", "mend"),
        [
            ((*PAPER, "--dose", "22.8"), "22.8e/A2"),
            ((*PAPER, "--dose", "-3e/A2"), "positive"),
            ((*PAPER, "--current", "4pA"), "--dwell 1ms"),
            ((*PAPER, "--current", "4", "--dwell", "1ms"), "4pA"),
            ((*PAPER, "--dose", "9e", "--field", "400"), "400nm"),
            (("plan", "--dose", "9e"), "--energy"),
        ],
    )
    def test_bad_input(self, lorepie, words, mend):
        assert mend in lorepie(*words, status=2).err
