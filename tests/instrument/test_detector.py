"""Offset, dark and gain frames, shadows and oblong pixels."""

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.cleaning.corrections import Corrections
from ptypy_lorepie.cleaning.disc import outline_of
from ptypy_lorepie.cleaning.stretch import Stretch
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.detector import corrected_frames
from ptypy_lorepie.preparation.steps import layout_of
from ptypy_lorepie.readers import open_frames
from ptypy_lorepie.settings import Settings

SCAN = {"scan_shape": (14, 14), "frame_size": 64, "step": "3.125nm", "fluence": "100e/A2"}
SCAN |= {"rotation": "20deg", "seed": 6}
Y, X = np.indices((64, 64)) - 32.0
RADIUS = np.hypot(Y, X)
DISC_PX = 1.034e-3 / 66.16e-6
STOP = (RADIUS < 5) | ((np.abs(Y) < 2) & (X > 0))


@pytest.fixture(scope="module")
def scan():
    return simulate(**SCAN)


@pytest.fixture(scope="module")
def prepared(scan):
    def run(frames, **keywords):
        return prepare(frames, Settings.from_user(**scan.settings | keywords))

    return run


@pytest.fixture(scope="module")
def clean(scan, prepared):
    return prepared(scan.frames)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cleaned(frames, geometry, **corrections):
    given, findings = Settings.from_user(**geometry), []
    chosen = Corrections(stated=given.geometry.filled("assumed", xray=False), **corrections)
    with open_frames(frames) as source:
        layout = layout_of(source, given, findings)
        pool = WorkerPool()
        frames = corrected_frames(source, layout, None, 1, chosen, lambda *_: 0, pool, findings)
    return frames, " ".join(each.message for each in findings if each.level == "note")


def ice(rng):
    """A dark field with a fifth of the counts, which falls slowly."""
    return rng.poisson(30 / (1 + (RADIUS / 12) ** 2), (14, 14, 64, 64))


def test_a_pedestal_comes_off_exactly_and_the_counts_stay_integers(scan, prepared, rng):
    frames = (scan.frames + ice(rng) // 4).astype(np.uint16)
    experiment = prepared(frames + 100)
    assert experiment.detector == {"detector_offset": 100}
    assert experiment.frames.dtype == np.uint16
    assert np.array_equal(experiment.frames, prepared(frames).frames)


@pytest.mark.parametrize(("offset", "noise"), [(30.4, 1), (1000, 4), (3, 2)])
def test_an_offset_under_noise_is_measured_and_leaves_no_glow(
    scan, prepared, clean, rng, offset, noise
):
    experiment = prepared(scan.frames + rng.normal(offset, noise, scan.frames.shape))
    assert experiment.detector["detector_offset"] == pytest.approx(offset, abs=0.05 * noise)
    assert experiment.detector["read_noise"] == pytest.approx(noise, rel=0.05)
    assert experiment.frames.min() == 0 and experiment.mask is None
    glow = (experiment.mean_frame - clean.mean_frame)[RADIUS > 17].mean()
    assert abs(glow) < 0.08 * noise  # Cutting at zero would leave 0.4 of it.


def test_a_real_dark_field_is_no_offset(scan, prepared, rng):
    assert prepared(scan.frames + 5 * ice(rng)).detector == {}
    speckle = rng.exponential(10, scan.frames.shape)
    assert prepared(scan.frames + speckle).detector == {}


def test_a_given_offset_is_used_as_it_is(scan, prepared, clean):
    experiment = prepared(scan.frames + 7.5, detector_offset=2.5)
    assert experiment.mean_frame == pytest.approx(clean.mean_frame + 5)


@pytest.mark.parametrize("kind", ["array", "npy", "tif", "h5", "folder"])
def test_dark_and_gain_frames_give_the_counts_back(scan, prepared, rng, tmp_path, kind):
    dark, gain = rng.uniform(80, 120, (64, 64)), rng.uniform(0.7, 1.3, (64, 64))
    gain /= np.median(gain)
    stacks = {"dark": [dark - 1, dark + 1], "gain": [dark + 400 * gain, dark + 600 * gain]}
    files = {}
    for name, stack in stacks.items():
        files[name] = path = tmp_path / f"{name}.{kind}"
        if kind == "array":
            files[name] = np.array(stack)
        elif kind == "npy":
            np.save(path, np.mean(stack, axis=0))
        elif kind == "tif":
            tifffile.imwrite(path, np.float32(stack))
        elif kind == "h5":
            with h5py.File(path, "w") as file:
                file[name] = stack
        else:
            path.mkdir()
            for number, frame in enumerate(stack):
                tifffile.imwrite(path / f"{number}.tif", np.float32(frame))
    experiment = prepared(scan.frames * gain + dark, **files, bin=2)
    assert np.abs(experiment.frames - prepared(scan.frames, bin=2).frames).max() < 0.01
    assert experiment.warnings == prepared(scan.frames, bin=2).warnings
    assert "detector_offset" not in experiment.detector


def test_pixels_without_gain_are_masked(scan, prepared):
    gain = np.ones((64, 64))
    gain[30, 30], gain[3, 5] = 0, np.nan
    experiment = prepared(scan.frames, gain=gain)
    assert np.argwhere(~experiment.mask).tolist() == [[3, 5], [30, 30]]


def test_a_gain_that_is_upside_down_or_needless_is_named(scan, prepared, rng):
    gain = rng.uniform(0.8, 1.2, (64, 64))
    assert "reciprocal" in prepared(scan.frames * gain, gain=1 / gain).warnings[0]
    assert "already" in prepared(scan.frames, gain=gain).warnings[0]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"dark": np.zeros((32, 32))}, "32 x 32.*64 x 64.*--dark"),
        ({"gain": np.zeros((64, 64))}, "--gain"),
        ({"dark": "absent.npy"}, "absent.npy"),
        ({"detector_stretch": 1.5}, "--detector-stretch-angle"),
    ],
)
def test_what_cannot_be_used_is_refused(scan, prepared, keywords, words):
    with pytest.raises(InputError, match=words):
        prepared(scan.frames, **keywords)


@pytest.mark.parametrize(
    "passed",
    [~STOP, np.hypot(Y - 11, X - 13) < 25, X < 5, ndimage.gaussian_filter(1.0 * ~STOP, 1)],
    ids=["beam stop", "annular detector", "knife edge", "soft stop"],
)
def test_a_shadow_is_masked_and_kept_out_of_the_probe(scan, prepared, clean, rng, passed):
    frames = rng.binomial(scan.frames, passed * 1.0)
    experiment = prepared(np.fft.ifftshift(frames, (-2, -1)))
    inside = RADIUS < DISC_PX
    assert not experiment.mask[inside & (passed < 0.9)].any()
    assert experiment.mask[inside & ndimage.binary_erosion(passed > 0.5, iterations=4)].all()
    assert experiment.disc.centre_px == pytest.approx((32, 32), abs=0.2)
    assert experiment.disc.radius_px == pytest.approx(DISC_PX, abs=0.2)
    assert np.linalg.norm(experiment.probe - clean.probe) < 0.15 * np.linalg.norm(clean.probe)
    assert "shadowed_pixels" not in prepared(frames, shadows=False).detector


@pytest.mark.parametrize("shadow", [RADIUS > 23, (np.abs(Y) < 3) & (X > 20)], ids=["ring", "arm"])
def test_a_shadow_on_the_dark_field_alone_is_masked(scan, prepared, rng, shadow):
    mask = prepared((scan.frames + ice(rng)) * ~shadow).mask
    assert mask[shadow].mean() < 0.1 and mask[RADIUS < 17].all()


def recorded(scan, aperture, rng):
    """Frames of `scan`'s specimen through a further aperture, with the probe on whole pixels."""
    probe = np.fft.ifft2(np.fft.fft2(scan.probe) * np.fft.ifftshift(aperture))
    corners = np.rint((scan.positions - scan.origin) / scan.pixel_size).astype(int) - 32
    waves = np.array([probe * scan.obj[y : y + 64, x : x + 64] for y, x in corners])
    frames = np.fft.fftshift(np.abs(np.fft.fft2(waves, norm="ortho")) ** 2, (1, 2))
    return rng.poisson(frames).reshape(scan.frames.shape)


def test_a_hole_in_the_aperture_is_no_shadow_unless_the_user_says_so(scan, prepared, rng):
    frames = recorded(scan, np.hypot(Y - 3, X) > 6, rng)
    experiment = prepared(frames)
    assert experiment.mask is None and "--shadows" in " ".join(experiment.notes)
    assert not prepared(frames, shadows=True).mask[35, 32]


@pytest.mark.parametrize(("ratio", "angle"), [(2, 90), (1.5, 35), (1.2, 160)])
def test_a_stretch_is_measured_and_the_geometry_with_it(prepared, ratio, angle):
    stretched = simulate(**SCAN, detector_stretch=ratio, detector_stretch_angle=f"{angle}deg")
    experiment = prepared(stretched.frames, rotation=None, defocus=None, detector_pixel=None)
    assert experiment.detector["detector_stretch"] == pytest.approx(ratio, rel=0.015)
    assert np.degrees(experiment.detector["detector_stretch_angle"]) == pytest.approx(angle, abs=1)
    assert experiment.disc.ellipticity < 0.02
    assert np.degrees(experiment.geometry.rotation) == pytest.approx(20, abs=0.5)
    assert experiment.geometry.defocus == pytest.approx(6.5e-6, rel=0.02)
    assert not experiment.geometry.astigmatism


@pytest.mark.parametrize("factor", [1, 2**0.5, 2])
def test_the_stated_pixel_may_be_either_side_of_an_oblong_one_or_their_mean(scan, factor):
    oblong = scan.frames.reshape(14, 14, 32, 2, 64).sum(axis=3)
    frames, _ = cleaned(oblong, scan.settings | {"detector_pixel": f"{66.16 * factor}urad"})
    assert frames.disc.radius_px == pytest.approx(DISC_PX / factor, rel=0.015)


def test_an_oval_aperture_is_told_by_the_parallax(scan, rng):
    frames, notes = cleaned(recorded(scan, np.hypot(1.6 * Y, X) < 15, rng), scan.settings)
    assert frames.detector == {} and "aperture was taken as oval" in notes
    assert frames.disc.semi_axes_px == pytest.approx((15, 15 / 1.6), abs=0.3)


def test_an_oval_beam_of_x_rays_is_left_alone(scan, rng):
    aperture = np.hypot(1.6 * Y, X) < 15
    frames = recorded(scan, aperture, rng)
    found, _ = cleaned(frames, {"xray": True})
    assert found.detector == {} and np.array_equal(found.frames, frames.reshape(-1, 64, 64))
    ratio = X[aperture].std() / Y[aperture].std()  # On whole pixels it is not quite 1.6.
    assert cleaned(frames, {})[0].detector["detector_stretch"] == pytest.approx(ratio, abs=0.05)


def test_a_nearly_round_disc_stays_unless_a_stretch_is_given(prepared):
    frames = simulate(**SCAN, detector_stretch=1.06, detector_stretch_angle="50deg").frames
    assert np.array_equal(prepared(frames).frames, frames.reshape(-1, 64, 64))
    assert prepared(frames, detector_stretch=1.06).disc.ellipticity < 0.015


@settings(max_examples=25, deadline=None)
@given(st.floats(1, 2.5), st.floats(0, np.pi), st.floats(0, 1))
def test_resampling_keeps_counts_evenness_and_places(ratio, angle, power):
    stretch = Stretch(ratio, angle, ratio**power, (40, 48), False)
    y, x = np.indices((40, 48))
    spot = np.exp(-((y - 15.3) ** 2 + (x - 28) ** 2) / 18)
    moved, even = stretch.apply(np.array([spot, np.ones_like(spot)]))
    assert moved.sum() == pytest.approx(spot.sum(), rel=1e-4)
    assert ndimage.center_of_mass(moved) == pytest.approx(stretch.point((15.3, 28)), abs=0.05)
    assert even[moved > 0.1 * moved.max()] == pytest.approx(ratio ** (1 - 2 * power), rel=1e-4)


@settings(max_examples=15, deadline=None)
@given(st.floats(1.15, 2), st.floats(0, np.pi), st.booleans())
def test_an_oval_is_outlined_even_behind_a_beam_stop(ratio, angle, stop):
    along, across = X * np.cos(angle) + Y * np.sin(angle), Y * np.cos(angle) - X * np.sin(angle)
    oval = np.clip(12.5 - np.hypot(along / ratio, across), 0, 1) * ~(STOP & stop)
    disc = outline_of(oval, np.ones((64, 64), bool))
    assert disc.semi_axes_px == pytest.approx((12 * ratio, 12), abs=0.3)
    assert np.sin(disc.long_axis_angle - angle) == pytest.approx(0, abs=0.03)


def test_near_field_speckle_keeps_its_place_and_its_caustics(rng):
    beam = 100 * rng.exponential(size=(50, 44))
    frames = rng.poisson(beam, (6, 6, 50, 44))
    frames[..., 7, 9] = 60000
    found, _ = cleaned(frames, {}, near_field=True)
    assert found.disc is None and found.frames.shape == (36, 64, 64)
    frames[..., 7, 9] = 0
    assert np.array_equal(found.frames[:, 7:57, 10:54], frames.reshape(36, 50, 44))
    assert not found.mask[14, 19] and found.mask.sum() > 0.995 * beam.size
