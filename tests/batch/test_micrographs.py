"""The MRC files of one scan: their pixel, sign, contrast and handedness."""

import io
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from ptypy_lorepie import InputError, Result, reconstruct, simulate
from ptypy_lorepie.batch.layout import Layout
from ptypy_lorepie.batch.micrographs import images_of

PIXEL, STEP, TURN = 2e-10, 1e-9, np.radians(30)
SLOW, FAST = np.array([[np.cos(TURN), -np.sin(TURN)], [np.sin(TURN), np.cos(TURN)]])
COARSE, FINE = 12 * PIXEL, 3 * PIXEL


@pytest.fixture
def write(tmp_path):
    def written(result, pixel_size):
        layout = Layout(tmp_path)
        for path, content in images_of(result, layout, "a.b", pixel_size).items():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        return layout.micrograph("a.b"), layout.denoised("a.b"), layout.thumbnail("a.b")

    return written


@pytest.fixture(scope="module")
def fringes():
    """16 rows of 22 frames, turned. Coarse fringes follow the rows, and fine ones cross them.

    Only the unfiltered phase has the fine ones. Nothing is known beyond the scan.
    """
    origin = np.array([-50.0, -80.0]) * PIXEL
    places = origin + PIXEL * np.moveaxis(np.indices((190, 220)), 0, -1)
    down, across = places @ SLOW, places @ FAST
    is_lit = (abs(down - 7.5 * STEP) < 9 * STEP) & (abs(across - 10.5 * STEP) < 12 * STEP)
    fine = 0.1 * np.cos(2 * np.pi * across / FINE)
    return Result(
        obj=np.exp(0.3j * np.cos(2 * np.pi * down / COARSE) * is_lit).astype(np.complex64),
        probe=np.ones((1, 16, 16), np.complex64),
        positions=np.array([STEP * (i * SLOW + j * FAST) for i, j in np.ndindex(16, 22)]),
        pixel_size=PIXEL,
        origin=origin,
        geometry={"step": STEP, "rotation": TURN, "transpose": False},
        _half_offsets=np.array([fine + 0.2 * np.sin(down / PIXEL) * sign for sign in (1, -1)]),
    )


@pytest.mark.parametrize("pixel", [PIXEL, 0.8 * PIXEL, 1.23 * PIXEL])
def test_micrographs_hold_minus_the_phase_in_the_pixel_asked_for(write, fringes, pixel):
    *paths, _ = write(fringes, pixel)
    for path, fine_contrast in zip(paths, (0.1, 0), strict=True):
        assert mrcfile.validate(path, print_file=io.StringIO())
        with mrcfile.open(path) as file:
            assert file.header.mode == 2 and file.is_single_image()
            assert file.voxel_size.item() == pytest.approx((pixel * 1e10,) * 3, rel=2e-7)
            image = file.data.copy()
        assert image.shape == pytest.approx(np.array([15, 21]) * STEP / pixel + 0.5, abs=1.5)
        down, across = 2 * np.pi * pixel * np.indices(image.shape).reshape(2, -1)
        angles = np.array([down / COARSE, across / FINE])
        waves = np.column_stack([*np.cos(angles), *np.sin(angles), np.ones(image.size)])
        fit = np.linalg.lstsq(waves, image.ravel(), rcond=None)[0]
        assert np.hypot(fit[:2], fit[2:4]) == pytest.approx([0.3, fine_contrast], abs=0.002)
        # The edge rings a little. An empty corner would be off by the fringes' whole height.
        assert np.abs(waves @ fit - image.ravel()).max() < 0.05
        # Pixel [0, 0] lies within a pixel of the first frame, and so on a crest of the phase.
        assert fit[0] < -0.2


def test_a_method_with_no_unfiltered_phase_gives_its_phase_twice(write, fringes):
    denoised = write(fringes, PIXEL)[1].read_bytes()
    *paths, _ = write(replace(fringes, _half_offsets=None), PIXEL)
    assert [path.read_bytes() for path in paths] == [denoised] * 2


@pytest.mark.parametrize("pixel", [PIXEL, PIXEL / 4])
def test_the_thumbnail_shows_the_denoised_image(write, fringes, pixel):
    _, denoised, path = write(fringes, pixel)
    with Image.open(path) as thumbnail:
        assert thumbnail.format == "JPEG" and max(thumbnail.size) <= 256
        image = Image.fromarray(mrcfile.read(denoised)).resize(thumbnail.size)
        assert np.corrcoef(np.ravel(thumbnail), np.ravel(image))[0, 1] > 0.99
        assert np.ptp(np.asarray(thumbnail)) > 240


def test_a_flat_image_is_written(write, fringes):
    flat = replace(fringes, obj=np.ones_like(fringes.obj), _half_offsets=None)
    assert not mrcfile.read(write(flat, PIXEL)[0]).any()


@pytest.mark.parametrize("pixel", [0, PIXEL / 5, 17 * PIXEL, np.nan])
def test_an_absurd_pixel_is_refused(fringes, pixel):
    with pytest.raises(InputError, match="too far"):
        images_of(fringes, Layout(Path()), "a", pixel)


def test_a_scan_with_no_length_scale_is_refused(fringes):
    unscaled = replace(fringes, geometry=fringes.geometry | {"in_pixels": True})
    with pytest.raises(InputError, match="no length scale"):
        images_of(unscaled, Layout(Path()), "a", PIXEL)


@pytest.mark.parametrize(("rotation", "transpose"), [("25deg", False), ("-110deg", True)])
def test_a_micrograph_has_the_hand_of_the_scans_own_bright_field_image(write, rotation, transpose):
    """That image is the frames' sums in the order of the file, and so owes nothing to our axes."""
    dots = np.zeros((128, 128))
    dots[50, 52], dots[50, 76], dots[80, 52] = 90, 50, 25
    matter = ndimage.gaussian_filter(dots, 4)
    scan = simulate(
        specimen=np.exp((1j - 0.3) * matter),
        scan_shape=(14, 14),
        frame_size=32,
        step="2nm",
        fluence="1000e/A2",
        rotation=rotation,
        transpose=transpose,
    )
    result = reconstruct(scan.frames, **scan.settings, iterations=4, workers=1, progress=False)
    bright_field = scan.frames.sum(axis=(2, 3)).ravel()
    for path in write(result, 5e-10)[:2]:
        image = ndimage.gaussian_filter(mrcfile.read(path), 3)
        image = ndimage.zoom(image, 14 / np.array(image.shape))
        same, *others = (
            np.corrcoef(np.rot90(each, turns).ravel(), bright_field)[0, 1]
            for each in (image, image.T)
            for turns in range(4)
        )
        assert same > 0.95 and max(others) < 0.9
