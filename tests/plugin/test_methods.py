"""The methods paragraph and the upright image of what Ptypy has saved."""

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import load_result, reconstruct, simulate

ADAPTIVE = {"name": "AdaptiveLoRePIE", "numiter": 4, "random_seed": 0}
LOREPIE = {"name": "LoRePIE", "numiter": 2, "keep_phase": 0.2, "keep_amplitude": 0.1, "beta": 0.5}
DM = {"name": "DM", "numiter": 4, "numiter_contiguous": 2}


@pytest.fixture
def saved(xray, tmp_path):
    def run(*engines, **options):
        xray.run(*engines, **options).save_run(str(tmp_path / "out.ptyr"), kind="minimal")
        return load_result(tmp_path / "out.ptyr")

    return run


def test_ptypys_own_engines_are_not_credited_to_this_package(saved):
    text = saved(DM).methods
    assert "in Ptypy [1], in 4 sweeps with the engine DM." in text and "[1] Enders" in text
    assert "lorepie" not in text.lower() and "not checked" in text


def test_each_engine_of_a_chain_is_named_with_the_last_ones_prior(saved, tmp_path):
    result = saved(DM, LOREPIE)
    ours = f"engine DM, and then 2 sweeps with ptypy-lorepie {ptypy_lorepie.__version__} [2], by Lo"
    assert ours in result.methods and "20% of the phase's DCT" in result.methods
    assert "0.5 for the object and 1 for the probe" in result.methods
    assert "geometry was that of the Ptypy script" in result.methods and "keV" not in result.methods
    result.save(tmp_path / "again.ptyr")
    assert load_result(tmp_path / "again.ptyr").methods == result.methods


def test_a_later_engine_leaves_no_claim_to_priors_or_noise(saved):
    assert "unfiltered phase" in saved(ADAPTIVE).methods
    text = saved(ADAPTIVE, DM).methods
    assert "adaptive method" in text and "denoised" not in text and "unfiltered" not in text


def test_our_loader_gives_the_commands_origins_and_upright_image(saved):
    layout = {"scan_shape": (8, 12), "frame_size": 32, "step": "1.5nm", "fluence": "20000e/A2"}
    scan = simulate(rotation="110deg", transpose=True, **layout)
    result = saved(ADAPTIVE, scans=[ptypy_lorepie.electron_scan(scan.frames, **scan.settings)])
    assert "Given: beam energy 300 keV" in result.methods and "rotation 110°" in result.methods
    own = reconstruct(scan.frames, **scan.settings, iterations=4, workers=1, progress=False)
    first, second = result.upright()[0], own.upright()[0]
    assert first.shape == pytest.approx(second.shape, abs=1) and len(first) < first.shape[1]
    shared = tuple(map(slice, np.minimum(first.shape, second.shape)))
    assert np.corrcoef(first[shared].ravel(), second[shared].ravel())[0, 1] > 0.8
