"""A script for EPIE, with only the engine's name changed."""

import logging
import warnings

import numpy as np
import pytest

ENGINES = ["AdaptiveLoRePIE", "LoRePIE"]


def said_by(xray, engine):
    parameters = xray.u.Param()
    parameters.update(engine, Convert=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        ptycho = xray.run(parameters)
    assert len(xray.errors(ptycho)) and np.isfinite(xray.values(ptycho.obj)).all()
    return [str(each.message) for each in caught if each.category is UserWarning], ptycho


@pytest.mark.parametrize("name", ENGINES)
def test_every_parameter_of_epie_is_taken(xray, name):
    every = xray.ptypy.engines.by_name("EPIE").DEFAULT.copy(99)
    every.update(name=name, numiter=2, numiter_contiguous=2, probe_fourier_support=0.7)
    every.update(record_local_error=True, probe_center_tol=3.0, object_norm_is_global=True)
    every.position_refinement.update(start=1, amplitude=1.5 * xray.PIXEL, max_shift=2 * xray.PIXEL)
    said, ptycho = said_by(xray, every)
    assert len(ptycho.runtime.error_local) == 16
    unused = "alpha, beta, object_norm_is_global, probe_center_tol, compute_log_likelihood"
    assert said == [f"{name} does not use {unused}."] * (name != "LoRePIE")


def test_only_what_was_set_is_listed_and_it_changes_nothing(xray):
    engine = {"name": "AdaptiveLoRePIE", "numiter": 2, "random_seed": 0, "probe_update_start": 1}
    (silence, plain), (said, renamed) = (said_by(xray, engine | more) for more in ({}, {"beta": 3}))
    assert silence == [] and said == ["AdaptiveLoRePIE does not use beta."]
    assert np.array_equal(xray.values(plain.obj), xray.values(renamed.obj))
    with pytest.raises(RuntimeError, match="alhpa"):
        xray.run(engine | {"alhpa": 0.5})


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("length", [{"amplitude": 1e-12}, {"max_shift": 1.0}])
def test_a_refinement_that_cannot_work_joins_the_one_warning(xray, name, length):
    engine = {"name": name, "numiter": 1, "position_refinement": {"start": 0, **length}}
    engine |= {"alpha": 0.5} | ({"probe_step": 0.1} if name == "LoRePIE" else {})
    (said,), ptycho = said_by(xray, engine)
    assert "alpha" in said and f"position_refinement (its {next(iter(length))}" in said
    assert np.array_equal(xray.positions_px(ptycho), xray.positions_px(xray.build()))


def test_a_warning_is_shown_though_ptypy_captures_them(ptypy, capsys, monkeypatch):
    from ptypy_lorepie import Finding
    from ptypy_lorepie.plugin.warn import warn

    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        # Pytest has undone what Ptypy's import did.
        logging.captureWarnings(False)
        logging.captureWarnings(True)
        warn(Finding("frames_left_out", "5% of the frames are empty.", "warning"))
    assert capsys.readouterr().err == "Warning: 5% of the frames are empty.\n"
