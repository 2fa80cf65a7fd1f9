"""`Result.errors`, against its definition in plain NumPy."""

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import load_result, reconstruct, simulate
from ptypy_lorepie.model.forward import ForwardModel
from ptypy_lorepie.model.scan import FarField, Scan
from ptypy_lorepie.output.ptyr_writer import encode
from ptypy_lorepie.solver.visit import Rule, visit

HELD = {"object_step": 1e-9, "probe_step": 0.0}
"""Then a sweep sees the same estimate at every frame."""


@pytest.fixture(scope="module")
def masked():
    scan = simulate(scan_shape=(3, 4), frame_size=32, step="1.5nm", fluence="2000e/A2")
    good = np.ones(scan.frames.shape[-2:], bool)
    good[2:5], good[14, 15] = False, False
    return scan.frames.reshape(12, *good.shape), good, scan.settings | {"scan_shape": (3, 4)}


def by_definition(frames, good, probe):
    """The three errors of a flat object, for which each exit wave is the probe."""
    fields = np.fft.fftshift(np.fft.fft2(probe, norm="ortho"), axes=(1, 2))
    model = np.sum(abs(fields) ** 2, axis=0)
    fourier = np.mean((np.sqrt(model) - np.sqrt(frames))[:, good] ** 2)
    photon = np.mean(good * (model - frames) ** 2 / (frames + 1.0))
    constrained = np.where(good, np.sqrt(frames / model), 1)[:, None] * fields
    revised = np.fft.ifft2(np.fft.ifftshift(constrained, axes=(2, 3)), norm="ortho")
    return fourier, photon, np.mean(np.sum(abs(revised - probe) ** 2, axis=1))


@pytest.fixture(scope="module")
def probe(masked):
    """Two modes that light the whole detector, so that no field's phase is left to rounding."""
    frames, good, _ = masked
    phases = np.exp(6.3j * np.random.default_rng(0).random((2, *good.shape)))
    fields = np.fft.ifftshift(np.sqrt(frames.mean(axis=0) + 0.5))
    return np.fft.ifft2(fields * phases * [[[0.8]], [[0.6]]], norm="ortho")


@pytest.mark.parametrize("workers", [1, 2])
def test_of_reconstruct_and_of_its_file(masked, probe, workers, tmp_path):
    frames, good, settings = masked
    run = {"method": "epie", "iterations": 2, "workers": workers, "progress": False, **HELD}
    result = reconstruct(frames, **settings, **run, mask=good, probe=probe)
    assert np.allclose(result.errors, by_definition(frames, good, result.probe), rtol=1e-3)
    (tmp_path / "out.ptyr").write_bytes(encode(result))
    assert np.array_equal(load_result(tmp_path / "out.ptyr").errors, result.errors)


def test_of_a_visit_in_numpy(masked, probe):
    frames, good, _ = masked
    obj, optics = np.ones((1, 32, 32), complex), FarField.centred(probe.shape)
    scan = Scan(frames, np.full((12, 2), 16.0), probe, obj, optics, good)
    found = visit(scan, ForwardModel.of(scan), Rule(0, 0), 0, np.zeros(2, int), obj, probe)
    assert np.allclose(found, by_definition(frames[:1], good, probe), rtol=1e-4)


def test_of_the_engine_whose_exit_error_is_the_change_since_the_last_sweep(ptypy, masked, probe):
    import xray

    frames, good, settings = masked
    scan = ptypy_lorepie.electron_scan(
        frames, **settings, mask=good, probe=probe, model="BlockFull"
    )
    engine = {"name": "LoRePIE", "numiter": 2, "keep_amplitude": 1.0, "keep_phase": 1.0, **HELD}
    run = xray.run(engine, scans=[scan])
    expected = by_definition(frames, good, xray.values(run.probe).reshape(probe.shape))
    assert np.allclose(xray.errors(run), [expected, (*expected[:2], 0)], rtol=1e-3, atol=1e-6)
