"""Ptypy's own X-ray scan, from Ptypy's default probe."""

from importlib import import_module

import numpy as np
import pytest
from scipy import ndimage, signal

SIDE = 64


def specimen(shape):
    """It stands in for a picture that not every copy of Ptypy has."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, *shape)), (0, 3, 3))
    loss, phase = noise / noise.std(axis=(1, 2), keepdims=True)
    return np.exp(-0.1 * abs(loss) + 0.5j * phase)


def middle_slopes(wave, side):
    """The phase's steps down the rows, which are blind to its offset and to a ramp."""
    wave = wave[tuple(slice((n - side) // 2, (n + side) // 2) for n in wave.shape)]
    steps = wave[1:] * wave[:-1].conj()
    steps = np.angle(steps * steps.mean().conj())
    return steps - steps.mean()


@pytest.fixture
def moon_flower(ptypy, monkeypatch):
    """Run it, and return the phase's correlation with the truth and the engine's record."""
    xray = import_module("xray")
    monkeypatch.setattr("ptypy.resources.flower_obj", specimen)

    def run(flaw, photons, sweeps):
        np.random.seed(1)  # noqa: NPY002
        data = xray.u.Param(name="MoonFlowerScan", shape=SIDE, num_frames=100, photons=photons)
        engine = {"name": "AdaptiveLoRePIE", "numiter": sweeps, "random_seed": 0}
        ptycho = xray.build(engine, scans=[xray.u.Param(name="BlockFull", data=data)])
        for number, pod in enumerate(ptycho.pods.values()):
            if flaw == "positions":
                error = np.round(2 * np.array([np.sin(4 * number), np.cos(4 * number)]))
                pod.ob_view.coord = pod.ob_view.coord + error * pod.ob_view.psize
            elif flaw == "beam stop":
                pod.mask[28:36, 28:36] = pod.diff[28:36, 28:36] = 0
        ptycho.obj.reformat()
        ptycho.run()
        (storage,), (record,) = ptycho.obj.S.values(), ptycho.runtime.lorepie.values()
        found = middle_slopes(storage.data[0], SIDE + 24)
        true = middle_slopes(ptycho.model.scans["s0"].ptyscan.obj, SIDE)
        power = signal.correlate(found**2, np.ones(true.shape), "valid") * np.sum(true**2)
        return np.max(signal.correlate(found, true, "valid") / np.sqrt(power)), record

    return run


@pytest.mark.parametrize(("flaw", "photons"), [("positions", 1e8), ("beam stop", 1e4)])
def test_a_stalled_run_gets_there(moon_flower, flaw, photons):
    correlation, record = moon_flower(flaw, photons, sweeps=40)
    assert correlation > 0.85 and record["epie_sweeps"] and record["sound"]


def test_a_run_that_ends_stalled_is_not_sound(moon_flower):
    """It is too short for ePIE's help, and still predicts unseen frames better than chance."""
    correlation, record = moon_flower("positions", 1e8, sweeps=12)
    assert correlation < 0.7 and record["sound"] is False
    assert "far more than the counts' noise" in " ".join(record["notes"])
