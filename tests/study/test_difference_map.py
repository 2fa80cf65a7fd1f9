from types import SimpleNamespace

import pytest

from ptypy_lorepie import InputError, load_result, metrics, reconstruct, run_study, simulate
from ptypy_lorepie.parallel.memory import WORKING_BYTES, Room
from ptypy_lorepie.study import difference_map

QUICK = {"methods": ["epie"], "tune": False, "iterations": 3, "factors": [2], "workers": 1}


@pytest.fixture(scope="module")
def scan():
    return simulate(frame_size=32, scan_shape=(13, 14), step="1.5nm", rotation="-120deg")


def test_the_papers_reference_is_what_a_plain_ptypy_script_gives(
    ptypy, scan, tmp_path, monkeypatch
):
    from ptypy.utils import Param

    from ptypy_lorepie import electron_scan

    # Several blocks, as for any real scan: Ptypy grows its object with each.
    monkeypatch.setattr(difference_map, "_FRAMES_PER_BLOCK", 50)
    run_study(scan, output=tmp_path, reference="paper", reference_iterations=4, **QUICK)
    made = load_result(tmp_path / "reference.ptyr")

    steps = {"object_step": 0.01, "probe_step": 0.01, "iterations": 4, "workers": 1}
    start = reconstruct(scan.frames, method="epie", progress=False, **steps, **scan.settings)
    p = Param(verbose_level="error", io=Param(rfile=str(tmp_path / "dm.ptyr")))
    p.io.update({name: Param(active=False) for name in ("interaction", "autoplot", "autosave")})
    p.scans = Param(one=electron_scan(scan.frames, model="BlockFull", **scan.settings))
    p.engines = Param(dm=Param(name="DM", numiter=4, alpha=0.75))
    p.engines.dm.update(object_inertia=0.001, probe_inertia=0.001)
    ptycho = ptypy.core.Ptycho(p, level=4)
    (obj,), (probe,) = ptycho.obj.storages.values(), ptycho.probe.storages.values()
    obj.data[0], probe.data[:] = start.obj, start.probe
    for pod in ptycho.pods.values():
        pod.exit = pod.probe * pod.object
    ptycho.run()
    assert metrics.compare(made, load_result(tmp_path / "dm.ptyr")).nrmse_db > 60
    assert metrics.compare(made, start).nrmse_db < 40
    assert metrics.compare(scan, made).correlation > 0.6

    # Ptypy's own file, which records no positions, serves as a reference too.
    scores = [
        run_study(scan, output=tmp_path / "again", reference=tmp_path / name, **QUICK).rows[0]
        for name in ("dm.ptyr", "reference.ptyr")
    ]
    assert scores[0]["ssim"] == pytest.approx(scores[1]["ssim"], abs=0.01)


def test_a_dm_that_cannot_fit_is_refused_before_any_sweep(ptypy, scan, tmp_path, monkeypatch):
    small = Room(WORKING_BYTES + 8e6, "a small machine", 1)
    monkeypatch.setattr(difference_map, "Room", SimpleNamespace(measure=lambda pool: small))
    with pytest.raises(InputError, match=r"Ptypy's DM.*--reference independent"):
        run_study(scan, output=tmp_path / "out", reference="paper", **QUICK)
    assert not (tmp_path / "out").exists()
