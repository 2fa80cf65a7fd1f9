import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ptypy_lorepie.calibration.bright_field import central_frames
from ptypy_lorepie.calibration.calibrate import calibrate
from ptypy_lorepie.model.disc import Disc
from ptypy_lorepie.model.geometry import Geometry
from ptypy_lorepie.physics import electron_energy_ev


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(phases=[Phase.generate])  # Shrinking a failure takes ten minutes.
@given(
    shape=st.tuples(st.integers(1, 12), st.integers(4, 12)),
    step=st.floats(-13, -5).map(lambda power: 10**power),
    jitter=st.sampled_from([0, 0.05, 3]),
    repeats=st.sampled_from([1, 2, 6]),
    centre=st.floats(-4, 26),
    radius=st.floats(2, 20),
    level=st.sampled_from([0.001, 0.3, 100]),
    dtype=st.sampled_from(["u1", ">i4", "f2", "f8", "?"]),
)
def test_noise_never_upsets_the_check_of_given_values(
    shape, step, jitter, repeats, centre, radius, level, dtype
):
    rng = np.random.default_rng(0)
    sites = np.indices(shape).reshape(2, -1).T
    positions = step * np.tile(sites + jitter * rng.normal(size=sites.shape), (repeats, 1))
    frames = rng.poisson(level, (len(positions), 24, 21)).astype(dtype)
    energy_ev = electron_energy_ev(2e-12)
    known = Geometry(energy_ev, detector_pixel=1e-4, rotation=0.3, transpose=True, defocus=1e-6)
    found, findings = calibrate(frames.__getitem__, positions, Disc((centre, 10.0), radius), known)
    assert (found.rotation, found.transpose, found.defocus) == (0.3, True, 1e-6)
    assert (
        all(each.level == "note" for each in findings) and "measured" not in found.origins.values()
    )


def test_noise_on_a_few_scattered_positions_raises_no_warning():
    rng = np.random.default_rng(0)
    sites = np.indices((7, 9)).reshape(2, -1).T
    positions = 1e-8 * (sites + 3 * rng.normal(size=sites.shape))
    frames = rng.poisson(0.3, (len(positions), 24, 21)).astype("u1")
    known = Geometry(300e3, detector_pixel=1e-4, rotation=0.3, transpose=True, defocus=1e-6)
    _, findings = calibrate(frames.__getitem__, positions, Disc((5.0, 10.0), 6.375), known)
    assert all(each.level == "note" for each in findings)


@given(st.integers(1, 60), st.integers(1, 60), st.integers(25, 1000))
def test_central_frames_fill_a_rectangle(rows, columns, count):
    positions = np.indices((rows, columns)).reshape(2, -1).T
    chosen = positions[central_frames(0.3 * positions, count)]
    assert min(count, rows * columns) / 3 < len(chosen) <= count
    assert len(chosen) == np.prod(np.ptp(chosen, axis=0) + 1)
