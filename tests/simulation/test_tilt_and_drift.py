"""Tilt, the probe's errors and a wrong scale, against plain NumPy."""

import numpy as np
import pytest

from ptypy_lorepie import InputError, simulate

ATOMS = {"specimen": "crystal", "frame_size": 32, "scan_shape": (4, 5), "noise": False}
VACUUM = {"specimen": "empty", "frame_size": 8, "step": "1A", "noise": False}
ALL_MOVES = {"drift": "6A,-9A", "jump": "-2A,3A", "row_offsets": "0.5A", "position_errors": "0.3A"}
WAVELENGTH = 1.96875e-12


def shifted(image, by_px):
    y, x = (np.fft.fftfreq(side) * by for side, by in zip(image.shape, by_px, strict=True))
    return np.fft.ifft2(np.fft.fft2(image) * np.exp(-2j * np.pi * (y[:, None] + x)))


def multislice(scan, slices, spacing=0.0):
    """The frames that `slices` give under the scan's probe and at its positions."""
    side = len(scan.probe)
    k = np.fft.fftfreq(side, scan.pixel_size)
    fresnel = -1j * np.pi * WAVELENGTH * spacing * (k[:, None] ** 2 + k**2)
    frames = []
    for centre in (scan.positions - scan.origin) / scan.pixel_size:
        y, x = np.round(centre).astype(int) - side // 2
        assert min(y, x) >= 0
        spectrum = np.fft.fft2(shifted(scan.probe, centre - np.round(centre)))
        spectrum *= np.exp(-fresnel * (len(slices) + 1) / 2)
        for each in slices:
            wave = np.fft.ifft2(spectrum * np.exp(fresnel))
            spectrum = np.fft.fft2(wave * each[y : y + side, x : x + side])
        frames.append(np.fft.fftshift(np.abs(spectrum / side) ** 2))
    return np.reshape(frames, scan.frames.shape)


def moves_in_angstroms(scan_shape, **flaws):
    plain = VACUUM | {"scan_shape": scan_shape, "rotation": "40deg", "transpose": True}
    still, moved = simulate(**plain), simulate(**plain, **flaws)
    assert moved.settings == still.settings
    return (moved.positions - still.positions).reshape(*scan_shape, 2) * 1e10


@pytest.mark.parametrize("side", [30, 48], ids=["in NumPy", "compiled"])
def test_a_thick_specimen_follows_the_multislice_formula(side):
    scan = simulate(**ATOMS | {"frame_size": side, "thickness": "3nm", "rotation": "30deg"})
    expected = multislice(scan, scan.slices, scan.slice_thickness)
    np.testing.assert_allclose(scan.frames, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("mrad", [(8, 6), (-20, 0), (15, -25)])
def test_a_tilt_moves_each_slice_by_its_depth(mrad):
    thick = ATOMS | {
        "frame_size": 64,
        "scan_shape": (2, 2),
        "thickness": "8nm",
        "rotation": "30deg",
    }
    upright, scan = simulate(**thick), simulate(**thick, tilt=f"{mrad[0]}mrad,{mrad[1]}mrad")
    depths = (np.arange(len(scan.slices)) + 0.5) * scan.slice_thickness - 4e-9
    moves_px = np.outer(depths, mrad) * 1e-3 / scan.pixel_size
    leaning = [shifted(*pair) for pair in zip(scan.slices, moves_px, strict=True)]
    expected = multislice(scan, leaning, scan.slice_thickness)
    assert np.std(scan.frames - expected) < 0.03 * np.std(upright.frames - expected)
    assert np.abs(np.diff(moves_px, axis=0)).max() <= 0.5
    np.testing.assert_allclose(scan.obj, upright.obj, atol=1e-4)
    assert scan.settings == upright.settings


def test_a_drift_is_steady_in_time():
    moves = moves_in_angstroms((4, 5), drift="2A,-3A").reshape(-1, 2)
    np.testing.assert_allclose(moves, np.linspace((0, 0), (2, -3), 20), atol=1e-9)


@pytest.mark.parametrize(("when", "before"), [({}, 10), ({"jump_at": 0.35}, 7)])
def test_a_jump_moves_all_later_frames(when, before):
    moves = moves_in_angstroms((4, 5), jump="2A,3A", **when).reshape(-1, 2)
    np.testing.assert_allclose(moves, [(0, 0)] * before + [(2, 3)] * (20 - before), atol=1e-9)


def test_a_row_moves_as_one():
    moves = moves_in_angstroms((400, 2), row_offsets="0.3A")
    np.testing.assert_allclose(moves[:, 0], moves[:, 1], atol=1e-9)
    assert np.cov(moves[:, 0].T) / 0.3**2 == pytest.approx(np.eye(2), abs=0.2)


def test_position_errors_are_independent():
    moves = moves_in_angstroms((400, 2), position_errors="0.2A")
    assert np.cov(moves.reshape(-1, 4).T) / 0.2**2 == pytest.approx(np.eye(4), abs=0.2)


def test_the_moves_add_up_and_are_seeded():
    alone = sum(moves_in_angstroms((4, 5), **{name: size}) for name, size in ALL_MOVES.items())
    np.testing.assert_allclose(moves_in_angstroms((4, 5), **ALL_MOVES), alone, atol=1e-9)
    assert not np.allclose(moves_in_angstroms((4, 5), **ALL_MOVES, seed=1), alone)


@pytest.mark.parametrize("specimen", ["crystal", np.random.default_rng(0).random((120, 121))])
def test_frames_come_from_the_true_positions_on_a_specimen_that_stays(specimen):
    plain = ATOMS | {"specimen": specimen, "semiangle": "21mrad", "step": "0.4A", "defocus": "0nm"}
    still, scan = simulate(**plain), simulate(**plain, **ALL_MOVES)
    expected = multislice(scan, [scan.obj])
    np.testing.assert_allclose(scan.frames, expected, atol=1e-4 * expected.max())
    corner = (still.origin - scan.origin) / scan.pixel_size
    y, x = np.round(corner).astype(int)
    assert corner == pytest.approx((y, x), abs=1e-6)
    shared = scan.obj[y : y + still.obj.shape[0], x : x + still.obj.shape[1]]
    np.testing.assert_allclose(shared, still.obj, atol=1e-4)


def test_every_keeps_the_moves_of_the_full_scan():
    full, thin = (simulate(**ATOMS, **ALL_MOVES, every=every) for every in (1, 2))
    np.testing.assert_array_equal(thin.frames, full.frames[::2, ::2])


@pytest.mark.parametrize("drift", [("2A", "-3A"), "0.2nm, -3 Å", "(2A −3A)", "2,0A,-3,0A"])
def test_spellings_of_a_pair(drift):
    assert moves_in_angstroms((1, 2), drift=drift)[0, 1] == pytest.approx([2, -3])


@pytest.mark.parametrize(
    ("error", "semiangle", "pixel"), [(0.1, "22mrad", "2750urad"), (-0.15, "17mrad", "2125urad")]
)
def test_a_scale_error_changes_only_what_is_stated(error, semiangle, pixel):
    optics = ATOMS | {"semiangle": "20mrad", "detector_pixel": "2.5mrad"}
    true, wrong = simulate(**optics), simulate(**optics, scale_error=error)
    assert wrong.settings == true.settings | {"semiangle": semiangle, "detector_pixel": pixel}
    assert wrong.pixel_size == true.pixel_size
    np.testing.assert_array_equal(wrong.frames, true.frames)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"tilt": "8mrad,6mrad"}, "needs a thickness"),
        ({"tilt": "8mrad", "thickness": "5nm"}, "two angles"),
        ({"tilt": "8,6mrad", "thickness": "5nm"}, "each with its unit"),
        ({"tilt": (8, 6), "thickness": "5nm"}, "no unit"),
        ({"tilt": "20deg,0deg", "thickness": "1nm"}, "under 200mrad"),
        ({"tilt": "30mrad,0mrad", "thickness": "50nm"}, "Lower tilt"),
        ({"tilt": "1mrad,0mrad", "thickness": "1um", "focus_distance": "1mm"}, "has no tilt"),
        ({"drift": True}, "two lengths"),
        ({"drift": "2mrad,3mrad"}, "not a valid length"),
        ({"drift": "1mm,1mm"}, "GB.*drift"),
        ({"jump": "1um,0um", "specimen": np.zeros((40, 40))}, "has 40 x 40.*drift"),
        ({"jump": "2A,3A", "jump_at": 50}, "between 0 and 1"),
        ({"row_offsets": "-1A"}, "above zero"),
        ({"position_errors": 0.2}, "no unit"),
        ({"scale_error": 10}, "like 0.1"),
        ({"scale_error": "much"}, "like 0.1"),
        ({"scale_error": 0.1, "focus_distance": "1mm"}, "has no scale_error"),
    ],
)
def test_bad_values_are_named(keywords, words):
    with pytest.raises(InputError, match=words):
        simulate(**ATOMS | keywords)
