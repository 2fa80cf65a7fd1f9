"""The loader and `electron_scan`, in real Ptypy."""

import h5py
import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import InputError


@pytest.fixture
def start(ptypy, tmp_path):
    def ptycho(scan, *engines, level=4):
        off = {name: {"active": False} for name in ("interaction", "autoplot", "autosave")}
        p = ptypy.utils.Param(scans=ptypy.utils.Param(scan=scan))
        p.update({"io": {"rfile": str(tmp_path / "out.ptyr"), **off}}, Convert=True)
        p.engines = ptypy.utils.Param(
            {f"e{number}": ptypy.utils.Param(engine) for number, engine in enumerate(engines)}
        )
        return ptypy.core.Ptycho(p, level=level)

    return ptycho


def only(container):
    (storage,) = container.storages.values()
    return storage


@pytest.mark.parametrize("model", ["BlockGradFull", "BlockFull", "GradFull", "Full"])
@pytest.mark.parametrize("modes", [1, 3])
def test_ptypy_gets_the_commands_frames_probe_and_grid(scan, prepared, start, model, modes):
    frames, expected = scan.frames[:4, :4], prepared(scan.frames[:4, :4], probe_modes=modes)
    run = start(
        ptypy_lorepie.electron_scan(frames, model=model, probe_modes=modes, **scan.settings)
    )
    obj = only(run.obj)
    assert obj.shape == (1, *expected.object_shape) and np.all(obj.data == 1)
    assert np.allclose(obj.psize, scan.pixel_size, rtol=1e-9, atol=0)
    assert np.array_equal([view.dlow for view in obj.views[::modes]], expected.start().corners())
    assert np.allclose(only(run.probe).data, expected.probe, rtol=0, atol=1e-5)
    assert np.array_equal(only(run.diff).data, frames.reshape(-1, 32, 32))


def test_ptypys_propagator_adds_no_curvature(scan, start):
    run = start(ptypy_lorepie.electron_scan(scan.frames[:3, :3], **scan.settings))
    sent = abs(next(iter(run.pods.values())).fw(scan.probe))
    assert np.allclose(sent, abs(np.fft.fftshift(np.fft.fft2(scan.probe, norm="ortho"))), atol=1e-4)


def test_the_engine_gives_the_commands_image_and_saves_no_frames(scan, start, tmp_path):
    method = {"object_step": 0.1, "probe_step": 0.01, "keep_amplitude": 1.0, "keep_phase": 1.0}
    engine = {"name": "LoRePIE", "numiter": 4, "random_seed": 0, **method}
    start(ptypy_lorepie.electron_scan(scan.frames, **scan.settings), engine, level=5)
    found = ptypy_lorepie.load_result(tmp_path / "out.ptyr")
    expected = ptypy_lorepie.reconstruct(
        scan.frames, **scan.settings, **method, method="lorepie", iterations=4, workers=1
    )
    assert np.allclose(found.positions, scan.positions, rtol=0, atol=1e-17)
    assert np.allclose(found.obj, expected.obj, rtol=0, atol=1e-4)
    with h5py.File(tmp_path / "out.ptyr") as file:
        assert set(file["content/pars/scans/scan/data/settings"]) >= {"energy", "defocus"}
        assert "prepared" not in file["content/pars/scans/scan/data"]


def test_the_loader_works_alone_and_writes_a_ptyd(ptypy, scan, clean, tmp_path):
    np.save(tmp_path / "scan.npy", scan.frames)
    data = ptypy.utils.Param(name="LoRePIELoader", file=str(tmp_path / "scan.npy"))
    data.update(settings=scan.settings, dfile=str(tmp_path / "scan.ptyd"), save="append")
    loader = ptypy.experiment.PTYSCANS[data.name](data)
    loader.initialize()
    while loader.auto(50) != loader.EOS:
        pass
    again = ptypy.core.data.PtydScan(source=data.dfile)
    again.initialize()
    frames = again.auto(120)["iterable"]
    assert np.array_equal([frame["data"] for frame in frames], clean.frames)
    assert np.array_equal([frame["position"] for frame in frames], clean.positions)


@pytest.mark.parametrize("engine", ["LoRePIE", "EPIE", "DM", "ML"])
def test_masks_and_empty_frames_reach_every_engine(scan, start, engine):
    frames = scan.frames[:5, :5].copy()
    frames[:, :, 14, 15], frames[2, 2] = 255, 0
    model = "BlockFull" if engine in ("EPIE", "DM") else "BlockGradFull"
    made = ptypy_lorepie.electron_scan(frames, model=model, **scan.settings)
    run = start(made, {"name": engine, "numiter": 2}, level=5)
    good = only(run.mask).data
    assert good.sum(axis=(1, 2)).tolist() == [1023] * 12 + [1] + [1023] * 12
    assert not good[:, 14, 15].any()
    assert np.isfinite(only(run.obj).data).all()
    assert np.isfinite(run.runtime.iter_info[-1]["error"]).all()


def test_a_ptypy_run_starts_from_the_commands_result(scan, start, tmp_path):
    path = tmp_path / "first.ptyr"
    first = ptypy_lorepie.reconstruct(
        scan.frames, **scan.settings, method="epie", iterations=2, workers=1, output=path
    )
    by_keyword = ptypy_lorepie.electron_scan(scan.frames, **scan.settings, object=path, probe=path)
    by_ptypy = ptypy_lorepie.electron_scan(scan.frames, **scan.settings)
    for part in (by_ptypy.sample, by_ptypy.illumination):
        part.update({"model": "recon", "recon": {"rfile": str(path)}}, Convert=True)
    for made in (by_keyword, by_ptypy):
        run = start(made)
        assert np.array_equal(only(run.obj).data[0], first.obj)
        assert np.allclose(only(run.obj).origin, first.origin, rtol=1e-9, atol=0)
        assert np.allclose(only(run.probe).data, first.probe, rtol=0.05, atol=1e-5)


def test_nothing_is_accepted_and_then_ignored(scan, start):
    def made(**keywords):
        return ptypy_lorepie.electron_scan(scan.frames[:3, :3], **scan.settings | keywords)

    for keywords, words in [
        ({"model": "Vanilla"}, "cannot take a start probe"),
        ({"iterations": 5}, "Set it on the engine"),
        ({"energy": 300}, "no unit"),
        ({"rotaton": "5deg"}, "rotation"),
    ]:
        with pytest.raises(InputError, match=words):
            made(**keywords)
    rebinned, thinned = made(), made()
    rebinned.data.rebin, thinned.data.settings.every = 2, 2
    with pytest.raises(InputError, match="Use its setting 'bin'"):
        start(rebinned)
    with pytest.raises(InputError, match="'every' was changed"):
        start(thinned)


def test_warnings_are_shown_whatever_ptypys_verbosity(ptypy, scan):
    with pytest.warns(UserWarning, match="do not overlap"):
        ptypy_lorepie.electron_scan(scan.frames, **scan.settings, every=5)
