from argparse import Namespace

import numpy as np
import pytest
from matplotlib import pyplot

from ptypy_lorepie import InputError, load_result


def test_ptypy_plot_opens_a_result(ptypy, saved, tmp_path):
    from ptypy.cli import plotter

    picture = tmp_path / "plot.png"
    plotter.plot(Namespace(ptyrfile=str(saved.path), layout="default", imfile=str(picture)))
    curves = [line.get_ydata() for axes in pyplot.gcf().axes for line in axes.lines]
    pyplot.clf()
    fourier = saved.result.errors[:, 0]
    np.testing.assert_allclose(curves[0], fourier / fourier.max())
    assert picture.stat().st_size > 10_000


def test_load_run_rebuilds_the_storages(ptypy, saved):
    run = ptypy.core.Ptycho.load_run(str(saved.path), load_data=False)
    (obj,), (probe,) = run.obj.storages.values(), run.probe.storages.values()
    assert np.array_equal(obj.data[0], saved.result.obj)
    assert np.array_equal(probe.data, saved.result.probe)
    np.testing.assert_allclose([grid[0, 0, 0] for grid in obj.grids()], saved.result.origin)
    assert ptypy.io.h5read(str(saved.path))["lorepie"]["settings"] == saved.result.settings


@pytest.fixture
def continued(ptypy, scan, saved, tmp_path):
    """A Ptypy run that is set up to start from the command's result."""
    from ptypy_lorepie import electron_scan

    Param = ptypy.utils.Param
    geometry = {
        k: v for k, v in scan.keywords.items() if k not in ("method", "iterations", "workers")
    }
    model = electron_scan(scan.path, **geometry)
    start = {"model": "recon", "recon": Param(rfile=str(saved.path)), "diversity": None}
    model.illumination = Param(start, aperture=Param(form=None), photons=None)
    model.sample = Param(start, process=None)
    off = {name: Param(active=False) for name in ("interaction", "autoplot", "autosave")}
    parameters = Param(
        verbose_level="error",
        io=Param(off, home=str(tmp_path), rfile=None),
        scans=Param(scan=model),
        engines=Param(engine=Param(name="LoRePIE", numiter=1, alpha=0.01, beta=0.03)),
    )
    return ptypy.core.Ptycho(parameters, level=4)


def test_a_ptypy_run_starts_from_a_result_and_its_own_is_read(continued, saved, tmp_path):
    (obj,) = continued.obj.storages.values()
    assert np.array_equal(obj.data[0], saved.result.obj)
    continued.run()
    assert continued.runtime.iter_info[0]["error"][0] < saved.result.errors[1, 0]

    continued.record_positions = False
    plain = load_result(continued.save_run(str(tmp_path / "plain.ptyr")))
    assert np.array_equal(plain.obj, obj.data[0]) and plain.errors.shape == (1, 3)
    assert len(plain.positions) == 0 and min(plain.phase.shape) > 16
    continued.record_positions = True
    placed = load_result(continued.save_run(str(tmp_path / "placed.ptyr")))
    np.testing.assert_allclose(placed.centres_px, saved.result.centres_px, atol=1e-3)

    next(iter(continued.runtime["lorepie"].values()))["format_version"] = 4
    with pytest.raises(InputError, match="format version 4"):
        load_result(continued.save_run(str(tmp_path / "newer.ptyr")))
