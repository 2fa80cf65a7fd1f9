"""The engine finds what the command does, and changes only what its parameters allow."""

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import InputError, load_result, metrics, simulate
from ptypy_lorepie.findings import codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ENGINE = {"name": "AdaptiveLoRePIE", "random_seed": 0}
CRYSTAL = {"specimen": "crystal", "semiangle": "21mrad", "step": "0.7A", "defocus": "6nm"}
CRYSTAL |= {"scan_shape": (18, 18), "frame_size": 48, "fluence": "5e4e/A2", "rotation": "20deg"}


@pytest.fixture
def run(xray, tmp_path):
    def saved(truth, **parameters):
        known = {name: truth.settings[name] for name in ("energy", "semiangle", "step")}
        scans, path = [ptypy_lorepie.electron_scan(truth.frames, **known)], tmp_path / "out.ptyr"
        path.unlink(missing_ok=True)
        xray.run(ENGINE | parameters, scans=scans, io={"rfile": str(path)}).finalize()
        return load_result(path)

    return saved


def found(result, code):
    (finding,) = (each for each in result.findings if each.code == code)
    return finding.values


def test_slices_come_only_if_they_are_allowed(run):
    truth = simulate(**CRYSTAL, thickness="10nm", tilt="9mrad,-12mrad")
    thin, thick = run(truth), run(truth, number_of_slices="auto")
    assert thin.slices is None and "thick" in codes(thin.findings) and thin.sound is False
    assert len(thick.slices) * thick.slice_thickness == pytest.approx(10e-9, rel=0.1)
    assert found(thick, "tilt_measured")["tilt"] == pytest.approx((9e-3, -12e-3), abs=1e-3)
    assert thick.sound and metrics.compare(truth, thick).correlation > 0.98


def test_positions_move_only_if_they_are_allowed(run):
    truth = simulate(**CRYSTAL, row_offsets="0.2A", drift="0.6A,-0.7A")
    held, free = run(truth), run(truth, drift=True)
    steps = np.diff(held.positions.reshape(18, 18, 2), axis=0)
    assert np.ptp(steps, axis=(0, 1)).max() < 1e-16
    (named,) = (each for each in held.findings if each.code == "drift_left")
    assert "drift=True" in named.message and "rows_measured" in codes(free.findings)
    before, after = ((each.positions - truth.positions).std(axis=0).max() for each in (held, free))
    assert after < 0.4 * before
    assert metrics.compare(truth, free).correlation > 0.95


def test_a_source_is_fitted_beside_a_lone_mode(run):
    result = run(simulate(**CRYSTAL | {"fluence": "3e5e/A2"}, source_size="0.5A"))
    assert len(result.probe) == 1
    assert found(result, "source_measured")["size"] == pytest.approx(0.5e-10, rel=0.25)


def test_a_wrong_scale_is_named(run):
    result = run(simulate(**CRYSTAL, scale_error=0.1), drift=True)
    assert "scale_contradicted" in codes(result.findings)


@pytest.mark.parametrize(
    "bad",
    [
        {"tilt": (8, 6)},
        {"source_size": 0.8},
        {"number_of_slices": "many"},
        {"number_of_slices": "auto", "slice_thickness": 1e-9},
    ],
)
def test_bad_parameters_are_refused(xray, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        xray.run(ENGINE | bad)
