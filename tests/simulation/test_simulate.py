import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.units import parse_fluence

SMALL = {"frame_size": 32, "scan_shape": (6, 7)}


def test_the_defaults_are_the_papers():
    scan = simulate(specimen="empty", scan_shape=(2, 2), frame_size=256, noise=False)
    assert scan.frames.sum(axis=(2, 3)) == pytest.approx(22.8 * 31.25**2, rel=1e-5)
    assert scan.pixel_size == pytest.approx(0.465e-9, rel=1e-3)
    assert scan.settings["detector_pixel"] == "16.54urad"
    lit = scan.frames[0, 0] / scan.frames[0, 0, 128, 128]
    assert np.sqrt(lit.sum() / np.pi) == pytest.approx(1034 / 16.54, rel=1e-3)
    across = np.abs(scan.probe[128]) > 0.5 * np.abs(scan.probe[128, 110:146]).mean()
    assert across.sum() * scan.pixel_size == pytest.approx(26.9e-9, rel=0.05)


def test_frames_match_a_direct_sum_at_sub_pixel_positions():
    scan = simulate(**SMALL, noise=False, rotation="20deg", astigmatism="300nm")
    centres = (scan.positions - scan.origin) / scan.pixel_size
    k = np.arange(32) - 16
    transform = np.exp(-2j * np.pi * np.outer(k, k) / 32) / np.sqrt(32)
    spectrum = transform @ scan.probe @ transform
    assert np.abs(centres - np.round(centres)).max() > 0.4
    for centre, frame in zip(centres, scan.frames.reshape(-1, 32, 32), strict=True):
        y, x = (np.round(value).astype(int) + k for value in centre)
        rows, columns = (
            np.exp(2j * np.pi * np.outer(offsets, k) / 32) / np.sqrt(32)
            for offsets in (y - centre[0], x - centre[1])
        )
        wave = rows @ spectrum @ columns.T * scan.obj[np.ix_(y, x)]
        np.testing.assert_allclose(frame, np.abs(transform @ wave @ transform) ** 2, atol=1e-3)


@pytest.mark.parametrize(("defocus", "side"), [("3um", 1), ("-3um", -1)])
def test_underfocus_and_overfocus_cast_opposite_shadows(defocus, side):
    obj = np.ones((41, 41), complex)
    obj[:, 22:] = 0
    frame = simulate(specimen=obj, scan_shape=(1, 1), frame_size=32, defocus=defocus).frames[0, 0]
    # The wave converges in underfocus, so rays that pass on the left travel to the right.
    assert side * (np.average(np.arange(32), weights=frame.sum(axis=0)) - 16) > 1.5


def test_rotation_and_transposition_follow_the_convention():
    scan = simulate(**SMALL, step="1nm", rotation="30deg", transpose=True)
    np.testing.assert_allclose(scan.positions[[1, 7]] * 1e9, [[0.866, -0.5], [0.5, 0.866]], 1e-3)


def test_noise_is_poisson_and_seeded():
    mean, counts = simulate(**SMALL, noise=False).frames, simulate(**SMALL).frames
    deviation = ((counts - mean) / np.sqrt(mean + 1e-9))[mean > 1]
    assert counts.dtype == np.uint8
    assert abs(deviation.mean()) < 0.04
    assert deviation.var() == pytest.approx(1, abs=0.06)
    np.testing.assert_array_equal(counts, simulate(**SMALL).frames)
    assert not np.array_equal(counts, simulate(**SMALL, seed=1).frames)


def test_bright_frames_do_not_overflow():
    scan = simulate(**SMALL, specimen="empty", fluence="1e6e/A2")
    assert scan.frames.dtype == np.uint32
    assert scan.frames.sum(axis=(2, 3)) == pytest.approx(1e6 * 7.8125**2, rel=1e-3)


def test_every_gives_the_frames_of_the_full_scan():
    full, thin = simulate(**SMALL), simulate(**SMALL, every=3)
    np.testing.assert_array_equal(thin.frames, full.frames[::3, ::3])
    np.testing.assert_array_equal(thin.obj, full.obj)
    assert thin.settings["step"] == "2.34375nm"


def test_a_vacancy_removes_one_atom_where_it_says():
    crystal = {"specimen": "crystal", "frame_size": 32, "scan_shape": (8, 8)}
    whole, holed = simulate(**crystal), simulate(**crystal, vacancy=True)
    lost = np.angle(whole.obj / holed.obj)
    centroid = [np.average(axis, weights=lost) for axis in np.indices(lost.shape)]
    assert whole.vacancy is None
    assert lost.max() > 0.25
    assert centroid == pytest.approx((holed.vacancy - holed.origin) / holed.pixel_size, abs=0.02)


def test_particles_advance_the_phase_weakly():
    phase = np.angle(simulate(frame_size=64, scan_shape=(32, 32), every=16).obj)
    assert phase.min() > -0.1
    assert 0.5 < phase.max() < 1.5


@given(st.integers(12, 70), st.integers(12, 70))
def test_a_users_phase_lies_under_the_middle_of_the_scan(rows, columns):
    phase = np.zeros((rows, columns))
    phase[rows // 2, columns // 2] = 1
    scan = simulate(**SMALL, specimen=phase, noise=False)
    middle = (scan.positions.mean(axis=0) - scan.origin) / scan.pixel_size
    assert np.argwhere(np.angle(scan.obj) > 0.5)[0] == pytest.approx(middle, abs=2)


@pytest.mark.parametrize("text", ["22.8e/A2", "22.8 e-/Å²", "2280e/nm^2", "2.28e1 /A2"])
def test_spellings_of_a_fluence(text):
    assert parse_fluence(text) == pytest.approx(22.8e20)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"specimen": "particle"}, "particles"),
        ({"specimen": np.ones((3, 3))}, "has 3 x 3"),
        ({"specimen": np.full((30, 30), np.nan)}, "finite"),
        ({"fluence": 22.8}, "22.8e/A2"),
        ({"fluence": "-1e/A2"}, "positive"),
        ({"step": 3}, "no unit"),
        ({"step": "1mm", "fluence": "1e/um2"}, "GB"),
        ({"vacancy": True}, "crystal"),
        ({"detector_pixel": "1urad"}, "radius"),
        ({"scan_shape": (0, 4)}, "scan_shape"),
    ],
)
def test_bad_settings_are_named(keywords, words):
    with pytest.raises(InputError, match=words):
        simulate(**SMALL | keywords)
