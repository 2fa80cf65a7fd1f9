"""`Result.upright`, against functions of the scan's own coordinates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import InputError, Result, reconstruct, simulate
from ptypy_lorepie.model.geometry import Geometry
from ptypy_lorepie.model.instrument import Instrument

PIXEL, ORIGIN, SIDE = 0.5e-9, np.array([-3e-9, 7e-9]), 260
RASTER = np.indices((21, 31)).reshape(2, -1).T * 5.0


def directions(degrees, transpose=False):
    """The slow and the fast one, as the manual defines them."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([(cos, -sin), (sin, cos)][:: -1 if transpose else 1])


def scanned(phase_at, degrees=30, transpose=False, places=RASTER, stated=True):
    """A result whose phase is `phase_at(slow, fast)`, in pixels from the raster's first place."""
    axes = directions(degrees, transpose)
    first = np.round(SIDE / 2 - places.mean(axis=0) @ axes)
    slow, fast = np.moveaxis((np.moveaxis(np.indices((SIDE, SIDE)), 0, -1) - first) @ axes.T, -1, 0)
    geometry = {"rotation": np.radians(degrees), "transpose": transpose, "step": 5 * PIXEL}
    return Result(
        obj=np.exp(1j * phase_at(slow, fast)).astype(np.complex64),
        probe=np.ones((1, 16, 16), np.complex64),
        positions=ORIGIN + (first + places @ axes) * PIXEL,
        pixel_size=PIXEL,
        origin=ORIGIN,
        geometry=geometry if stated else {},
    )


def slope(slow, fast):
    return 0.003 * slow + 0.001 * fast


def assert_upright(image, zoom=1):
    assert np.median(np.diff(image, axis=0)) == pytest.approx(0.003 * zoom, abs=3e-5)
    assert np.median(np.diff(image, axis=1)) == pytest.approx(0.001 * zoom, abs=3e-5)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("degrees", [0, 30, 90, -120.5, 180])
def test_rows_lie_along_the_slow_axis(degrees, transpose, stated):
    image, pixel = scanned(slope, degrees, transpose, stated=stated).upright()
    assert_upright(image)
    assert pixel == PIXEL and image.dtype == np.float32
    assert image.shape[0] in (100, 101) and image.shape[1] in (150, 151)


def test_an_engines_orientation_is_in_its_instrument():
    # One column, whose positions alone would pass for a row.
    result = scanned(slope, 70, True, RASTER[::31], stated=False)
    geometry = Geometry(rotation=np.radians(70), transpose=True, step=5 * PIXEL)
    assert_upright(replace(result, _instrument=Instrument(geometry)).upright()[0])


def test_a_scan_along_the_detector_is_not_resampled():
    noise = np.random.default_rng(0).normal(0, 0.1, (SIDE, SIDE))
    result = scanned(lambda *_: noise, 90)
    assert np.array_equal(result.upright()[0], np.rot90(result.phase))


def serpentine():
    rows = RASTER.reshape(21, 31, 2).copy()
    rows[1::2] = rows[1::2, ::-1]
    return rows.reshape(-1, 2)


@pytest.mark.parametrize(
    ("places", "shape"),
    [
        (serpentine(), (100, 150)),
        (RASTER * (1.5, 0.5), (150, 75)),
        (RASTER + np.random.default_rng(0).normal(0, 0.4, RASTER.shape), (101, 151)),
        (RASTER + RASTER[:, :1] * (0, 0.2), (100, 130)),
        (np.repeat(RASTER, 2, axis=0), (100, 150)),
    ],
    ids=["serpentine", "unequal steps", "jitter", "drift", "two modes"],
)
def test_positions_alone_show_the_axes_and_the_crop(places, shape):
    image, _ = scanned(slope, -50, True, places, stated=False).upright()
    assert_upright(image)
    assert image.shape == pytest.approx(shape, abs=2)


@pytest.mark.parametrize("stated", [True, False])
def test_one_row_is_as_wide_as_the_probe(stated):
    image, _ = scanned(slope, places=RASTER[:31], stated=stated).upright()
    assert_upright(image)
    assert 18 <= len(image) <= 26 and image.shape[1] == pytest.approx(150, abs=5)


def test_a_spiral_gives_the_square_in_its_circle():
    turns = np.arange(900)
    spiral = 2 * np.sqrt(turns) * np.exp(2.39996j * turns)
    image, _ = scanned(slope, 0, places=np.c_[spiral.imag, spiral.real], stated=False).upright()
    assert_upright(image)
    assert image.size == pytest.approx(2 * 59**2, rel=0.05)


def test_nothing_comes_from_the_empty_corners():
    def phase_at(slow, fast):
        is_lit = (np.abs(slow - 50) < 56) & (np.abs(fast - 75) < 81)
        return np.where(is_lit, 0, np.random.default_rng(0).uniform(-3, 3, slow.shape))

    assert np.ptp(scanned(phase_at).upright()[0]) < 1e-4


def contrast(image, frequency):
    """The amplitude of the wave with this (slow, fast) frequency, in cycles per pixel."""
    window = np.outer(*map(np.hanning, image.shape))
    wave = np.exp(-2j * np.pi * np.tensordot(frequency, np.indices(image.shape), 1))
    return 2 * abs(np.sum((image - image.mean()) * window * wave)) / window.sum()


@pytest.mark.parametrize("degrees", [2, 30, 45])
@pytest.mark.parametrize("frequency", [(0.1, 0.2), (0.48, 0), (0.33, -0.33)])
def test_the_contrast_stays_up_to_the_nyquist_frequency(degrees, frequency):
    down, across = 2 * np.pi * np.array(frequency)
    result = scanned(lambda slow, fast: 0.1 * np.cos(down * slow + across * fast), degrees)
    assert contrast(result.upright()[0], frequency) == pytest.approx(0.1, rel=0.01)


def test_the_noise_stays():
    noise = np.random.default_rng(0).normal(0, 0.1, (SIDE, SIDE))
    assert scanned(lambda *_: noise).upright()[0].std() == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(("asked", "zoom"), [("0.35nm", 0.7), (1e-9, 2)])
def test_another_pixel_keeps_what_it_can_hold_and_folds_nothing(asked, zoom):
    result = scanned(lambda slow, fast: 0.1 * (np.cos(0.4 * np.pi * slow) + np.cos(2 * fast)))
    image, pixel = result.upright(pixel_size=asked)
    assert pixel == pytest.approx(zoom * PIXEL)
    assert image.shape == pytest.approx((100 / zoom, 150 / zoom), abs=1)
    assert contrast(image, (0.2 * zoom, 0)) == pytest.approx(0.1, rel=0.01)
    assert contrast(image, (0, zoom / np.pi)) == pytest.approx(0.1 * (zoom < 1), abs=0.001)


def test_every_image_lies_on_the_same_grid():
    result = scanned(slope)
    offsets = np.angle(result.obj * result.obj[130, 130].conj()) * np.array([[[1]], [[-1]]])
    slices = np.array([result.obj**0.25, 0.8 * result.obj**0.75], np.complex64)
    result = replace(result, obj=0.8 * result.obj, slices=slices, _half_offsets=offsets)
    phase, _ = result.upright()
    for name, shares in (("half_phases", (2, 0)), ("slice_phases", (0.25, 0.75))):
        excess = result.upright(name)[0] - np.multiply.outer(shares, phase)
        assert np.ptp(excess, axis=(1, 2)).max() < 1e-4
    np.testing.assert_allclose(result.upright("unfiltered_phase")[0], phase, atol=1e-5)
    np.testing.assert_allclose(result.upright("amplitude")[0], 0.8, atol=1e-5)
    np.testing.assert_allclose(result.upright([[-result.phase]])[0], [[-phase]], atol=1e-5)


def test_where_the_first_pixel_lies():
    result = scanned(lambda slow, fast: np.exp(-((slow - 20) ** 2 + (fast - 35) ** 2) / 8))
    peak = ndimage.center_of_mass(result.phase - np.median(result.phase))
    place = result.phase_origin + np.multiply(peak, PIXEL)
    assert place == pytest.approx(result.positions[4 * 31 + 7], abs=0.02 * PIXEL)
    image, _ = result.upright()
    assert ndimage.center_of_mass(image - np.median(image)) == pytest.approx((19.5, 34.5), abs=0.51)


@pytest.mark.parametrize(
    ("image", "pixel", "words"),
    [
        ("obj", None, "no image 'obj'. Use phase"),
        ("half_phases", None, "adaptive"),
        (np.ones((SIDE, SIDE)), None, r"\(\.\.\., 101, 151\)"),
        (np.ones((101, 151), complex), None, "real numbers"),
        (None, None, "real numbers"),
        (np.full((101, 151), np.nan), None, "NaN"),
        ("phase", 0.5, "in metres"),
        ("phase", 0, "in metres"),
        ("phase", "2", "no unit"),
    ],
)
def test_what_cannot_be_turned_is_refused(image, pixel, words):
    with pytest.raises(InputError, match=words):
        scanned(slope, 0).upright(image, pixel_size=pixel)


@pytest.mark.parametrize("transpose", [False, True])
def test_it_looks_like_the_microscopes_own_image_and_the_truth(transpose):
    layout = {"scan_shape": (20, 26), "frame_size": 32, "rotation": "-115deg"}
    scan = simulate(specimen="crystal", fluence="1e6e/A2", transpose=transpose, **layout)
    result = reconstruct(scan.frames, **scan.settings, iterations=8, workers=1, progress=False)
    mean = scan.frames.mean(axis=(0, 1))
    dark_field = scan.frames[..., mean < 0.05 * mean.max()].sum(axis=-1)
    image, pixel = result.upright()
    at_the_probes = np.indices(dark_field.shape) * result.geometry["step"] / pixel - 0.5
    sampled = ndimage.map_coordinates(image, at_the_probes, mode="nearest")
    flips = (sampled, sampled[::-1], sampled[:, ::-1], sampled[::-1, ::-1])
    right, *wrong = (np.corrcoef(each.ravel(), dark_field.ravel())[0, 1] for each in flips)
    places = scan.positions.reshape(*dark_field.shape, 2)
    true_px = np.moveaxis((places - scan.origin) / scan.pixel_size, -1, 0)
    truth = ndimage.map_coordinates(np.angle(scan.obj), true_px)
    assert np.corrcoef(sampled.ravel(), truth.ravel())[0, 1] > 0.9
    assert right > 0.8 and right > max(wrong) + 0.2, (right, wrong)
