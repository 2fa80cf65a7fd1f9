"""Geometry is as given, else the file's, else measured; and start arrays are fitted to it."""

import math

import h5py
import numpy as np
import pytest

from ptypy_lorepie import InputError, metrics, reconstruct, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

UNKNOWN = dict.fromkeys(["rotation", "transpose", "defocus", "astigmatism", "astigmatism_angle"])


@pytest.fixture(scope="module")
def turned():
    optics = {"rotation": "-50deg", "transpose": True, "fluence": "300e/A2"}
    return simulate(scan_shape=(24, 24), frame_size=64, **optics)


def prepared_from(simulation, **keywords):
    return prepare(simulation.frames, Settings.from_user(**simulation.settings | keywords))


def test_what_is_missing_is_measured_and_marked(turned):
    found = prepared_from(turned, **UNKNOWN, detector_pixel=None, every=3)
    geometry = found.geometry
    assert math.degrees(geometry.rotation) == pytest.approx(-50, abs=1)
    assert geometry.transpose and geometry.defocus == pytest.approx(6.5e-6, rel=0.05)
    assert found.pixel_size == pytest.approx(turned.pixel_size, rel=0.01)
    measured = {name for name, origin in geometry.origins.items() if origin == "measured"}
    assert measured == {"detector_pixel", "rotation", "transpose", "defocus"}
    assert geometry.origins["energy"] == "given"


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"rotation": "-40deg"}, "given rotation"),
        ({"defocus": "4um"}, "given defocus"),
        ({"transpose": False}, "transposition"),
        ({"semiangle": "2mrad"}, "disc of radius 30.2 pixels, but the frames show 15."),
    ],
)
def test_a_wrong_value_is_used_as_given_with_a_warning(turned, keywords, words):
    found = prepared_from(turned, **keywords)
    assert words in " ".join(found.warnings)
    ((name, value),) = keywords.items()
    assert getattr(found.geometry, name) == Settings.from_user(**{name: value}).value(name)


def test_a_forgotten_transposition_is_measured(turned):
    found = prepared_from(turned, transpose=None)
    assert found.geometry.origins["transpose"] == "measured" and found.warnings == ()
    assert np.allclose(found.positions, turned.positions, rtol=0, atol=1e-17)


def test_a_table_in_the_detectors_axes_is_not_turned(turned):
    found = prepared_from(turned, **UNKNOWN, positions=turned.positions, step=None)
    assert np.array_equal(found.positions, turned.positions)
    assert found.geometry.defocus == pytest.approx(6.5e-6, rel=0.05)


def test_noise_alone_is_not_calibrated():
    with pytest.raises(InputError, match="--rotation"):
        prepared_from(simulate(specimen="empty", scan_shape=(12, 12), frame_size=32), **UNKNOWN)


def test_all_that_no_frame_can_tell_is_asked_for_at_once(scan):
    with pytest.raises(InputError, match=r"--energy.*--step.*--semiangle"):
        prepare(scan.frames, Settings())


def test_the_file_fills_in_and_flags_win(scan, prepared, clean, tmp_path):
    path = tmp_path / "scan.hspy"
    axes = [(1.5625, "nm")] * 2 + [(1e-9 / (32 * scan.pixel_size), "1/nm")] * 2
    with h5py.File(path, "w") as file:
        group = file.create_group("Experiments/scan")
        group["data"] = scan.frames
        for index, (scale, unit) in enumerate(axes):
            axis = {"scale": scale, "units": unit, "navigate": index < 2, "offset": 0.0}
            group.create_group(f"axis-{index}").attrs.update(axis)
    found = prepared(path, step=None, detector_pixel=None)
    assert found.geometry.origins["step"] == found.geometry.origins["detector_pixel"] == "file"
    assert np.allclose(found.centres_px, clean.centres_px)
    assert prepared(path, step="2nm").geometry.step == pytest.approx(2e-9)


def test_xray_energies_are_photons(prepared):
    keywords = {"energy": "12.398keV", "semiangle": None, "detector_pixel": "100urad"}
    assert prepared(**keywords, xray=True, step="50nm").pixel_size == pytest.approx(1e-6 / 32, 1e-4)
    assert "--xray" in " ".join(prepared(**keywords, step="5nm").warnings)


@pytest.mark.parametrize("binning", [1, 2])
def test_a_given_probe_is_scaled_and_follows_the_frames(scan, prepared, binning):
    moved = np.roll(scan.frames, (3, -2), (2, 3))
    y, x = np.indices((32, 32)) - 16
    tilted = 1e-3 * scan.probe * np.exp(2j * np.pi * (3 * y - 2 * x) / 32)
    expected = prepared(bin=binning).probe
    for probe in (tilted, scan.probe):
        found = prepared(moved, probe=probe, bin=binning).probe
        assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(expected), rel=1e-4)
        assert abs(np.vdot(found, expected)) > 0.93 * np.linalg.norm(expected) ** 2


def test_a_run_starts_from_an_earlier_result(scan, prepared, tmp_path):
    method = {"method": "epie", "iterations": 5, "workers": 1, "progress": False}
    first = reconstruct(scan.frames, **scan.settings, **method)
    path = tmp_path / "first.ptyr"
    first.save(path)
    start = prepared(probe=path, object=path).start()
    assert np.array_equal(start.obj[0], first.obj)
    assert np.allclose(start.probe, first.probe, rtol=0.05, atol=1e-6)

    part = prepared(scan.frames[:7, :6], object=path, probe=path, bin=2)
    top, left = np.rint((part.origin - first.origin) / first.pixel_size).astype(int)
    rows, columns = part.object_shape
    assert np.array_equal(part.start_object, first.obj[top : top + rows, left : left + columns])

    finer = prepared(detector_pixel="140urad", semiangle=None, object=path)
    finer_start = type(first)(
        **vars(first)
        | {"obj": finer.start_object, "origin": finer.origin, "pixel_size": finer.pixel_size}
    )
    assert metrics.compare(first, finer_start).correlation > 0.99


def test_a_dark_start_object_brightens_the_probe(prepared, clean):
    found = prepared(object=np.full(clean.object_shape, 0.5 + 0j))
    assert np.allclose(found.probe, 2 * clean.probe, rtol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"probe": np.ones((20, 20))}, "20 x 20 pixels, but the frames have 32 x 32"),
        ({"probe": np.zeros((32, 32))}, "zero everywhere"),
        ({"object": np.full((90, 90), np.nan)}, "NaN"),
        ({"object": np.ones((8, 8))}, "8 x 8 pixels and lies under only"),
        ({"mask": np.ones((16, 16))}, "16 x 16.*32 x 32"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(prepared, keywords, words):
    with pytest.raises(InputError, match=words):
        prepared(**keywords)


def test_the_rotavirus_scan_is_as_its_source_describes(real_data):
    geometry = {"energy": "300keV", "semiangle": "1.03mrad", "step": "3.125nm", "defocus": "13.3um"}
    settings = Settings.from_user(**geometry, rotation="-120.5deg", transpose=True, every=3, bin=2)
    found = prepare(real_data / "rotavirus" / "scan.h5", settings)
    assert found.frames.shape == (484, 128, 128) and found.frames.dtype == np.uint8
    assert 2 * found.disc.radius_px == pytest.approx(60.7, abs=0.5)
    assert found.pixel_size == pytest.approx(0.465e-9, rel=0.04)
    assert (found.mask, len(found.left_out), found.warnings) == (None, 0, ())


def test_the_siemens_star_runs_without_any_geometry(real_data):
    path = real_data / "siemens-star" / "siemens-star-small.npz.bz2"
    method = {"method": "epie", "object_step": 0.5, "probe_step": 0.3, "iterations": 6}
    star = reconstruct(path, positions=f"{path}:scan", progress=False, workers=1, **method)
    assert not any(word in " ".join(star.notes) for word in ("Masked", "Replaced", "Left out"))
    # Poisson noise alone leaves about 0.25; swapped or mirrored positions leave 0.6 or more.
    assert star.errors[-1, 0] < 0.45
