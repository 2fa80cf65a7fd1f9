"""Each flaw of the instrument, against values that the simulator's code has no part in."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptypy_lorepie import InputError, simulate

EXACT = {"frame_size": 32, "scan_shape": (3, 4), "noise": False}
VACUUM = EXACT | {"specimen": "empty"}
ATOMS = EXACT | {"specimen": "crystal"}
WAVELENGTH = 1.96875e-12


def moments(image):
    """The centre (y, x) from the middle pixel, and the covariance."""
    places = np.indices(image.shape).reshape(2, -1) - len(image) // 2
    weights = image.ravel()
    return np.average(places, 1, weights), np.cov(places, aweights=weights, bias=True)


def test_blur_adds_its_variance():
    sharp, soft = (simulate(**VACUUM, detector_blur=blur).frames[0, 0] for blur in (0, 1.5))
    assert moments(soft)[1] - moments(sharp)[1] == pytest.approx(2.25 * np.eye(2), abs=0.01)
    assert soft.sum() == pytest.approx(sharp.sum(), rel=1e-4)


def test_counting_follows_the_blur():
    counts = simulate(**VACUUM | {"noise": True, "scan_shape": (9, 9)}, detector_blur=1).frames
    middle = counts[..., 13:19, 13:19]
    assert middle.var() / middle.mean() == pytest.approx(1, abs=0.1)


@settings(max_examples=10, deadline=None)
@given(st.tuples(*[st.floats(-3, 3)] * 4), st.sampled_from([1, 1.4]))
def test_descan_moves_the_disc_from_the_first_row_and_column_to_the_last(descan, stretch):
    frames = simulate(**VACUUM, descan=descan, detector_stretch=stretch, rotation="30deg").frames
    first, below, right = (moments(frames[at])[0] for at in [(0, 0), (-1, 0), (0, -1)])
    assert [*(below - first), *(right - first)] == pytest.approx(descan, abs=0.05)
    assert below + right == pytest.approx([0, 0], abs=0.05)


@pytest.mark.parametrize("degrees", [0, 30, 90])
def test_a_stretched_disc_keeps_its_counts(degrees):
    oval = {"detector_stretch": 2, "detector_stretch_angle": f"{degrees}deg"}
    frame = simulate(**VACUUM, **oval).frames[0, 0]
    (short, long), axes = np.linalg.eigh(moments(frame)[1])
    along = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    assert np.sqrt(long / short) == pytest.approx(2, rel=0.03)
    assert abs(axes[:, 1] @ along) > 0.999
    assert frame.sum() == pytest.approx(simulate(**VACUUM).frames[0, 0].sum(), rel=0.02)


def test_gain_dark_and_offset_act_on_the_counts():
    gain, dark = np.random.default_rng(0).uniform(0.5, 2, (2, 32, 32))
    noisy = EXACT | {"noise": True}
    read = simulate(**noisy, gain=gain, dark=dark, detector_offset=2.5).frames
    np.testing.assert_allclose(read, simulate(**noisy).frames * gain + dark + 2.5, rtol=1e-6)


def test_inelastic_electrons_leave_the_disc_and_none_are_lost():
    clean, hazy = (simulate(**VACUUM, background=share).frames[0, 0] for share in (0, 0.3))
    haze = hazy - 0.7 * clean
    assert haze.sum() == pytest.approx(0.3 * clean.sum(), rel=1e-4)
    assert (np.diff(haze[16, 16:]) < 0).all()
    assert haze.min() > 0


def test_a_beam_stop_hides_the_axis_and_nothing_else_changes():
    clean, stopped = (simulate(**EXACT, shadows=stop).frames[0, 0] for stop in (False, True))
    hidden = stopped != clean
    assert hidden[16, 14:].all() and not hidden[16, :13].any() and not stopped[hidden].any()
    np.testing.assert_array_equal(simulate(**EXACT, shadows=hidden).frames[0, 0], stopped)


@pytest.mark.parametrize(
    ("keywords", "path"),
    [
        ({"cs": "20um"}, lambda y, x: 20e-6 * (x**2 + y**2) ** 2 / 4),
        ({"coma": "200nm"}, lambda y, x: 200e-9 * x * (x**2 + y**2) / 3),
        ({"coma": "200nm", "coma_angle": "90deg"}, lambda y, x: 200e-9 * y * (x**2 + y**2) / 3),
        ({"trefoil": "200nm"}, lambda y, x: 200e-9 * (x**3 - 3 * x * y**2) / 3),
        (
            {"trefoil": "200nm", "trefoil_angle": "30deg"},
            lambda y, x: 200e-9 * (3 * x**2 * y - y**3) / 3,
        ),
    ],
)
def test_aberrations_delay_the_wave_by_their_polynomials(keywords, path):
    scan = simulate(**ATOMS, detector_pixel="2.5mrad", **keywords)
    pupil = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(scan.probe)))
    y, x = (np.indices((32, 32)) - 16) * 2.5e-3
    left = np.angle(pupil * np.exp(2j * np.pi * path(y, x) / WAVELENGTH))
    assert np.abs(left[np.hypot(y, x) < 21e-3]).max() < 1e-3
    assert not keywords.keys() & scan.settings.keys()


def test_a_source_damps_a_grating_by_its_gaussian():
    period_px, wide = 8, ATOMS | {"scan_shape": (1, 8), "detector_pixel": "2.5mrad"}
    pixel = WAVELENGTH / 2.5e-3 / 32
    grating = np.tile(0.01 * np.sin(2 * np.pi * np.arange(64) / period_px), (64, 1))
    wide |= {"specimen": grating, "step": f"{pixel}m", "semiangle": "21mrad", "defocus": "0nm"}
    swings = [
        simulate(**wide, source_size=size).frames[0].std(axis=0)[16, 22] for size in (None, "0.8A")
    ]
    damping = np.exp(-2 * (np.pi * 0.8e-10 / 2.3548 / (period_px * pixel)) ** 2)
    assert swings[1] / swings[0] == pytest.approx(damping, rel=0.02)


@pytest.mark.parametrize(("layer", "defocus"), [(0, "12.5nm"), (15, "-2.5nm")])
def test_one_layer_of_a_thick_specimen_is_a_thin_one_at_its_own_defocus(layer, defocus):
    atoms = np.angle(simulate(**ATOMS | {"frame_size": 64}).obj)
    layers = np.zeros((16, *atoms.shape))
    layers[layer] = atoms
    optics = EXACT | {"frame_size": 64, "semiangle": "10mrad", "step": "1A", "fluence": "1e4e/A2"}
    thick = simulate(**optics, specimen=layers, thickness="16nm", defocus="5nm").frames
    thin = simulate(**optics, specimen=atoms, defocus=defocus).frames
    np.testing.assert_allclose(thick, thin, atol=1e-3 * thin.max())


def test_a_thick_crystal_repeats_its_columns():
    thin, thick = simulate(**ATOMS), simulate(**ATOMS, thickness="20nm")
    assert thin.slices is None and "thickness" not in thick.settings
    assert len(thick.slices) * thick.slice_thickness == pytest.approx(20e-9)
    assert thick.slice_thickness < WAVELENGTH / 21e-3**2 / 4
    np.testing.assert_allclose(np.angle(thick.slices).sum(0), 10 * np.angle(thin.obj), atol=1e-4)
    np.testing.assert_allclose(thick.obj, thin.obj**10, atol=1e-4)


def test_the_near_field_is_fresnels_integral_of_a_moved_specimen():
    def grating(x_px):
        return 0.5 * np.sin(2 * np.pi * x_px / 16)

    near = {"energy": "12.4keV", "xray": True, "focus_distance": "4mm", "detector_pixel": "50urad"}
    specimen = np.tile(grating(np.arange(160)), (160, 1))
    scan = simulate(**EXACT | {"frame_size": 64}, **near, specimen=specimen, step="0.5um")
    assert scan.pixel_size == pytest.approx(200e-9)
    assert scan.settings.items() >= near.items()
    assert np.std(np.abs(scan.probe) ** 2) > 0.2 * np.mean(np.abs(scan.probe) ** 2)
    k = np.fft.fftfreq(64, 200e-9)
    fresnel = np.exp(-1j * np.pi * 0.99987e-10 * 4e-3 * (k[:, None] ** 2 + k**2))
    centres = (scan.positions - scan.origin) / scan.pixel_size
    for centre, frame in zip(centres, scan.frames.reshape(-1, 64, 64), strict=True):
        wave = scan.probe * np.exp(1j * grating(centre[1] + np.arange(64) - 32))
        error = np.abs(np.fft.ifft2(np.fft.fft2(wave) * fresnel)) ** 2 - frame
        assert error[12:-12, 12:-12].std() < 0.03 * frame.mean()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"specimen": np.zeros((2, 40, 40))}, "needs a thickness"),
        ({"thickness": "auto"}, "thickness"),
        ({"thickness": "1000m"}, "GB"),
        ({"descan": True}, "four numbers"),
        ({"background": 1.5}, "share"),
        ({"gain": np.ones((3, 3))}, "32 x 32"),
        ({"source_size": "1um"}, "source_size"),
        ({"focus_distance": "1mm", "coma": "1um"}, "coma"),
        ({"focus_distance": "1nm", "detector_pixel": "1urad"}, "no near field"),
    ],
)
def test_bad_flaws_are_named(keywords, words):
    with pytest.raises(InputError, match=words):
        simulate(**EXACT | keywords)
