"""Results of either host: Ptypy saves them in each format, and `load_run` opens them."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import InputError, load_result, reconstruct, simulate

ENGINE = {"name": "LoRePIE", "numiter": 2, "keep_amplitude": 1.0, "keep_phase": 0.5}
RELEASE = Path(__file__).parents[1] / "release" / "lorepie-0.1.0" / "result.ptyr"


@pytest.fixture(scope="module")
def scan():
    return simulate(scan_shape=(4, 5), frame_size=32, step="1.5nm", rotation="-30deg")


@pytest.fixture(scope="module")
def result(scan):
    settings = scan.settings | {"method": "epie", "iterations": 1, "probe_modes": 2}
    return reconstruct(scan.frames, **settings, refine_positions=True, workers=1, progress=False)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(result):
    from ptypy_lorepie.output.ptyr_writer import encode

    Path("out.ptyr").write_bytes(encode(result))
    return "out.ptyr"


def assert_loads(ptypy, path, **options):
    expected, run = load_result(path), ptypy.core.Ptycho.load_run(str(path), **options)
    (obj,), (probe,) = run.obj.storages.values(), run.probe.storages.values()
    assert np.array_equal(obj.data[0], expected.obj) and np.array_equal(probe.data, expected.probe)
    assert np.allclose(obj.origin, expected.origin, rtol=1e-9, atol=0)
    return run


@pytest.mark.parametrize("side", [32, 31])
@pytest.mark.parametrize("margin", [0, 1, 8])
def test_a_result_of_reconstruct_loads_intact(ptypy, result, side, margin):
    cut = {"probe": result.probe[:, :side, :side], "obj": result.obj[: side + margin, : side + 2]}
    assert_loads(ptypy, written(replace(result, **cut)))


def test_it_loads_without_a_scale_and_without_the_plugin(ptypy, result):
    path = written(replace(result, geometry={}, pixel_size=1.0, origin=np.array([-16.0, 3.5])))
    script = f"""if True:
        import sys
        from ptypy.core import Ptycho
        (obj,) = Ptycho.load_run("{path}").obj.storages.values()
        print(obj.data.shape[1:], "ptypy_lorepie" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.stdout.decode().splitlines()[-1:] == [f"{result.obj.shape} False"], done.stderr


def test_the_placeholder_is_not_taken_for_data(xray, result):
    with pytest.raises(InputError, match="has no frames"):
        xray.ptypy.core.Ptycho.load_run(written(result)).run(epars=xray.u.Param(ENGINE))


def test_a_result_of_the_first_release_loads(xray):
    with pytest.warns(UserWarning, match="no frames were loaded"):
        assert_loads(xray.ptypy, RELEASE)


@pytest.mark.parametrize("refined", [False, True])
def test_a_run_on_an_array_loads_and_holds_no_frames(xray, scan, refined):
    made = ptypy_lorepie.electron_scan(scan.frames, **scan.settings, probe_modes=2)
    search = xray.u.Param(amplitude=2 * scan.pixel_size, max_shift=3 * scan.pixel_size)
    engine = ENGINE | {"position_refinement": search if refined else False}
    xray.run(engine, scans=[made], io={"rfile": "out.ptyr"})
    assert_loads(xray.ptypy, "out.ptyr", load_data=False)
    with pytest.warns(UserWarning, match="frames were an array"):
        run = assert_loads(xray.ptypy, "out.ptyr")
    assert not xray.values(run.mask).any()
    with pytest.raises(InputError, match="has no frames"):
        run.run()


def test_a_run_on_a_file_loads_its_frames_from_anywhere(xray, scan, tmp_path, monkeypatch):
    np.save("scan.npy", scan.frames)
    np.save("mask.npy", np.ones((32, 32), bool))
    made = ptypy_lorepie.electron_scan("scan.npy", **scan.settings, mask="mask.npy", probe_modes=2)
    xray.run(ENGINE, scans=[made], io={"rfile": "out.ptyr"})
    monkeypatch.chdir(tmp_path.parent)
    path = tmp_path / "out.ptyr"
    run = assert_loads(xray.ptypy, path)
    assert np.array_equal(xray.values(run.diff), scan.frames.ravel())
    run.p.io.rfile = None
    run.run()
    assert xray.errors(run)[2, 0] < xray.errors(run)[0, 0]

    (tmp_path / "scan.npy").rename(tmp_path / "moved.npy")
    assert_loads(xray.ptypy, path, load_data=False)
    with pytest.raises(InputError, match=r"scan\.npy.*load_data=False"):
        assert_loads(xray.ptypy, path)


@pytest.mark.parametrize("rformat", ["minimal", "dls", "used_params", "dump"])
@pytest.mark.parametrize("loader", ["ours", "another"])
def test_each_format_is_saved_and_read(xray, scan, rformat, loader):
    ours = loader == "ours"
    made = ptypy_lorepie.electron_scan(scan.frames, **scan.settings) if ours else xray.scan()
    io = {"rfile": "out.ptyr", "rformat": rformat, "autosave": xray.u.Param(interval=1)}
    engine = {"name": "AdaptiveLoRePIE", "numiter": 2} if ours else ENGINE
    run = xray.run(engine, scans=[made], io=io)
    found = load_result("out.ptyr")
    assert np.array_equal(found.obj.ravel(), xray.values(run.obj))
    assert np.allclose(found.positions / found.pixel_size, xray.positions_px(run))
    assert np.array_equal(found.errors, xray.errors(run)[-1 if rformat == "dump" else 0 :])
    dumps = sorted(Path("dumps").rglob("*.ptyr"))
    assert sorted(len(load_result(dump).errors) for dump in dumps) == [0, 1]


@pytest.mark.parametrize("rformat", ["fullflat", "minmal"])
def test_a_format_that_ptypy_cannot_save_is_refused_before_any_sweep(xray, rformat):
    with pytest.raises(InputError, match=f"cannot save io.rformat='{rformat}'"):
        xray.build(ENGINE, io={"rfile": "out.ptyr", "rformat": rformat})
