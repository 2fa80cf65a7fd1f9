"""`inspect` shows what the file and the flags state, even where a run could not start."""

import h5py
import numpy as np

from ptypy_lorepie.cli import main


def test_overruled_and_unused_values_and_samples_are_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    disc = np.hypot(*(np.indices((16, 16)) - 8)) < 4
    with h5py.File("scan.h5", "w") as file:
        file["data"] = np.random.default_rng(0).poisson(20 * disc, (17, 17, 16, 16)).astype("u1")
        file.attrs.update(energy="200 keV", step="2 nm")
    assert main(["inspect", "scan.h5", "--energy", "300eV", "--astigmatism", "10nm"]) == 0
    out, err = capsys.readouterr()
    assert "The file states: energy 200keV, step 2nm" in out and "From the file: step 2nm" in out
    assert "Given: energy 0.3keV, astigmatism 0.01um" in out and "--energy 300keV" in err
    assert out.count("in a sample of 256 of the 289 frames") == 2
