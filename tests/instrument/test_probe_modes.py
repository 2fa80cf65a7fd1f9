"""Partial coherence: the modes of a given source, and modes that are learnt."""

from copy import deepcopy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ptypy_lorepie import InputError, metrics, reconstruct, simulate
from ptypy_lorepie.model import coherence
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.probe import far_field
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.adaptive.method import Adaptive

SCAN = {
    "scan_shape": (20, 20),
    "frame_size": 48,
    "step": "0.35A",
    "semiangle": "21mrad",
    "defocus": "0nm",
    "fluence": "300000e/A2",
}
FWHM = 0.45e-10


def heavy_atoms():
    """At random, since a lattice shows the coherence at only a few distances."""
    return 5 * ndimage.gaussian_filter(
        1.0 * (np.random.default_rng(0).random((128, 128)) < 0.03), 0.8
    )


def run(scan, **changes):
    told = {name: value for name, value in scan.settings.items() if name != "source_size"}
    return reconstruct(scan.frames, **told | changes, workers=1, progress=False)


def mutual_intensity(field, fwhm_px):
    """Between the lit pixels of a far field, by van Cittert and Zernike's theorem."""
    lit = np.abs(field) > 0.1 * np.abs(field).max()
    k = np.argwhere(lit) / len(field)
    squared = ((k[:, None] - k) ** 2).sum(axis=2)
    blur = np.exp(-((np.pi * fwhm_px) ** 2) * squared / (4 * np.log(2)))
    return lit, np.outer(field[lit], field[lit].conj()) * blur


@pytest.fixture(scope="module")
def blurred():
    return simulate(**SCAN, specimen=heavy_atoms(), source_size="0.45A")


@pytest.fixture(scope="module")
def lone_mode(blurred):
    return run(blurred, probe_modes=1)


@given(st.floats(0.3, 2.5), st.floats(-0.1, 0.1))
def test_a_sources_modes_give_its_mutual_intensity(fwhm_px, defocus):
    squared = ((np.indices((24, 24)) - 12) ** 2).sum(axis=0)
    field = (squared < 30) * np.exp(1j * defocus * squared)
    lit, true = mutual_intensity(field, fwhm_px)
    modes = coherence.source_modes(field, fwhm_px, 21)[0][:, lit]
    assert np.abs(modes.T @ modes.conj() - true).max() < 0.01


@pytest.mark.parametrize("count", [3, 6])
def test_the_size_is_read_from_the_modes(count):
    field = 1.0 * (((np.indices((24, 24)) - 12) ** 2).sum(axis=0) < 30)
    modes = coherence.source_modes(field, 1.7, count)[0]
    assert coherence.source_size_px(modes) == pytest.approx(1.7, rel=0.02)


def test_known_modes_are_learnt(blurred, lone_mode):
    result = run(blurred, probe_modes=6)
    lit, mutual = mutual_intensity(far_field(blurred.probe), FWHM / blurred.pixel_size)
    powers, vectors = (each[..., ::-1] for each in np.linalg.eigh(mutual))
    shares = [result.report[f"occupancy_{number}"] for number in (1, 2, 3)]
    assert shares == pytest.approx(powers[:3] / powers.sum(), abs=0.06)
    found = np.linalg.qr(far_field(result.probe)[:3, lit].T)[0]
    assert np.linalg.svd(found.conj().T @ vectors[:, :3])[1].min() > 0.9
    assert result.report["source_size"] == pytest.approx(FWHM, rel=0.2)
    flat = result.probe.reshape(6, -1)
    overlaps = np.abs(flat @ flat.conj().T) / np.linalg.norm(flat) ** 2
    assert np.allclose(overlaps, np.diag(np.sort(overlaps.diagonal())[::-1]), atol=1e-4)
    before, after = (metrics.compare(blurred, each).correlation for each in (lone_mode, result))
    assert after > before


def test_a_given_source_is_held(blurred, lone_mode):
    result = run(blurred, source_size="0.45A")
    assert result.report["source_size"] == pytest.approx(FWHM, rel=0.03)
    before, after = (metrics.compare(blurred, each).correlation for each in (lone_mode, result))
    assert after > before


def test_a_lone_mode_names_the_flags(lone_mode):
    assert any("--probe-modes" in note and "Warning" in note for note in lone_mode.notes)


def test_extra_modes_fade_on_a_coherent_scan():
    scan = simulate(**SCAN, specimen=heavy_atoms())
    one, four = run(scan), run(scan, probe_modes=4)
    assert four.report["occupancy_1"] > 0.96 and "incoherence" not in one.report
    assert metrics.compare(scan, four).correlation > metrics.compare(scan, one).correlation - 0.003


def test_modes_and_aberrations_resume_bit_for_bit(blurred):
    told = Settings.from_user(
        **blurred.settings | {"defocus": "1nm", "source_size": None}, probe_modes=2
    )
    scan, first, second, pool = (
        prepare(blurred.frames, told).start(),
        Adaptive(),
        Adaptive(),
        WorkerPool(),
    )
    for index in range(7):
        first.sweep([scan], pool, index)
    state, copy = deepcopy(first.state()), deepcopy(scan)
    assert state["probe_0_turn"].any()
    second.restore(state)
    for index in range(7, 9):
        first.sweep([scan], pool, index)
        second.sweep([copy], pool, index)
    assert np.array_equal(scan.probe, copy.probe)


def test_epie_starts_from_the_sources_modes(blurred):
    result = run(blurred, source_size="0.45A", method="epie", iterations=1, probe_step=0)
    assert len(result.probe) > 1
    assert result.report["source_size"] == pytest.approx(FWHM, rel=0.03)


def test_a_source_needs_several_modes(blurred):
    with pytest.raises(InputError, match="--probe-modes 1"):
        run(blurred, source_size="0.45A", probe_modes=1)
