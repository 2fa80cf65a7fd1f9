"""The near field, against frames of a true cone of light that owe nothing to Fresnel's scaling."""

import re
import subprocess
import sys
from functools import cache

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from ptypy_lorepie import InputError, load_result, metrics, reconstruct, simulate
from ptypy_lorepie.cli.entry import main
from ptypy_lorepie.model.geometry import Geometry
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.near_field import FresnelScaling
from ptypy_lorepie.settings import Settings

WAVELENGTH, ANGLE, FOCUS, SIDE, FINE = 1e-10, 50e-6, 5e-3, 44, 8
PIXEL, FINE_PIXEL = ANGLE * FOCUS, WAVELENGTH / (ANGLE * SIDE)
STEP = 4.3 * PIXEL
OPTICS = {"xray": True, "energy": "12.39842keV", "detector_pixel": "50urad"}
RASTER = STEP * np.indices((7, 7)).reshape(2, -1).T
QUICK = {"workers": 1, "progress": False}


@cache
def specimen():
    """A phase in pixels of FINE_PIXEL, with the scan's first position at (200, 200)."""
    phase = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(600, 600)), 8)
    return 0.2 * phase / phase.std()


@cache
def cone(focus=FOCUS):
    """The Fraunhofer patterns of a probe `focus` past its focus, summed over 8 x 8 samples."""
    side, rng = SIDE * FINE, np.random.default_rng(1)
    angles = np.hypot(*np.indices((side, side)) - (side - 1) / 2) * ANGLE / FINE
    flaws = ndimage.gaussian_filter(rng.normal(size=(side, side)), 2 * FINE)
    pupil = np.exp(-((angles / (17 * ANGLE)) ** 6) + 0.5j * flaws / flaws.std())
    spectrum = pupil * np.exp(-1j * np.pi * focus * angles**2 / WAVELENGTH)
    probe = fft.fftshift(fft.ifft2(fft.ifftshift(spectrum))).astype(np.complex64)
    obj, frames = np.exp(1j * specimen()).astype(np.complex64), []
    for top, left in np.round(RASTER / FINE_PIXEL).astype(int) + 200 - side // 2:
        wave = fft.fftshift(fft.fft2(probe * obj[top : top + side, left : left + side]))
        frames.append((np.abs(wave) ** 2).reshape(SIDE, FINE, SIDE, FINE).mean(axis=(1, 3)))
    return rng.poisson(1e4 * np.reshape(frames, (7, 7, SIDE, SIDE))).astype(np.uint16)


def keywords(**changes):
    return OPTICS | {"step": f"{STEP * 1e9}nm", "focus_distance": "5mm"} | changes


def prepared(frames=None, **changes):
    return prepare(cone() if frames is None else frames, Settings.from_user(**keywords(**changes)))


def run(frames=None, **changes):
    return reconstruct(cone() if frames is None else frames, **keywords(**changes), **QUICK)


def likeness(result):
    """Correlation with the true phase, and the slope against it. The axis is between pixels."""
    places = np.mgrid[0:26, 0:26] * PIXEL
    truth = ndimage.map_coordinates(specimen(), places / FINE_PIXEL + 200, order=1).ravel()
    at = (places - result.origin[:, None, None]) / result.pixel_size - 0.5
    wave = ndimage.map_coordinates(result.obj, at)
    phase = np.angle(wave * wave.mean().conj()).ravel()
    return np.corrcoef(truth, phase)[0, 1], np.polyfit(truth, phase, 1)[0]


def assert_right(result):
    correlation, slope = likeness(result)
    assert correlation > 0.9 and 0.8 < slope < 1.2, (correlation, slope)


@pytest.mark.parametrize("focus", [FOCUS, -FOCUS])
def test_the_specimen_is_upright_and_of_the_right_sign_on_either_side_of_the_focus(focus):
    result = run(cone(focus), focus_distance=f"{focus}m")
    assert_right(result)
    assert result.validation.score > 0.96, "positions rounded to whole pixels give 0.92"
    assert result.pixel_size == pytest.approx(PIXEL)
    assert "That is sound" in result.notes[-1]
    assert not prepared(cone(focus), focus_distance=f"{focus}m").warnings
    assert any("assumed that the detector is much further" in note for note in result.notes)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"bin": 2},
        {"step": None, "positions": RASTER},
        {"step": None, "positions": RASTER / PIXEL, "position_unit": "px", "bin": 2},
    ],
    ids=["raster", "binned", "listed", "listed in pixels"],
)
def test_epie_on_other_layouts(changes):
    assert_right(run(method="epie", **changes))


def test_positions_are_refined_to_a_fraction_of_a_pixel():
    reported = RASTER + np.random.default_rng(0).normal(0, 0.7 * PIXEL, RASTER.shape)
    result = run(step=None, positions=reported, refine_positions=True)
    assert np.std(result.positions - RASTER, axis=0).max() < 0.25 * PIXEL
    assert_right(result)


def test_half_sets_resolve_the_specimen():
    assert run(half_sets=True).half_sets.resolution < 4 * PIXEL


def test_a_beam_wider_than_the_detector_keeps_the_slow_phase():
    scan = simulate(
        focus_distance="5mm", xray=True, energy="17keV", scan_shape=(10, 10), frame_size=64
    )
    *waves, inside = metrics.align(scan, reconstruct(scan.frames, **scan.settings, **QUICK))
    truth, found = (np.angle(wave[inside]) for wave in waves)
    assert np.corrcoef(truth, found)[0, 1] > 0.985
    assert np.polyfit(truth, found, 1)[0] == pytest.approx(1, abs=0.1)


@given(
    st.floats(-0.4, 100).filter(lambda z1: abs(z1) > 1e-4), st.floats(0.5, 10), st.integers(1, 4)
)
def test_scaling_keeps_the_detectors_own_fresnel_number_times_the_magnification(z1, z2, binning):
    geometry = Geometry(energy_ev=12398.42, xray=True, detector_pixel=55e-6 / z2, focus_distance=z1)
    scaling, magnification = FresnelScaling.of(geometry, z2, binning), 1 + z2 / z1
    pitch = 55e-6 * binning
    assert scaling.pixel_size == pytest.approx(pitch / abs(magnification))
    assert scaling.distance_px2 == pytest.approx(1e-10 * z2 * magnification / pitch**2)


def test_the_files_detector_distance_is_used(tmp_path):
    """With the detector only 15 mm away, a focus at 7.5 mm gives the frames of one at 5 mm."""
    with h5py.File(tmp_path / "scan.cxi", "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector.update(data=cone(), distance=0.015, x_pixel_size=0.015 * ANGLE)
    experiment = prepared(tmp_path / "scan.cxi", detector_pixel=None, focus_distance="7.5mm")
    assert experiment.pixel_size == pytest.approx(PIXEL) and not experiment.warnings
    assert any("magnifies it 3 times" in note for note in experiment.notes)


@pytest.mark.parametrize(
    "frames, degrees, transpose",
    [
        (lambda: cone().swapaxes(0, 1), 0, True),
        (lambda: np.rot90(cone(), 1, (2, 3)), -90, False),
        (lambda: ndimage.rotate(cone(), 20, (2, 3), reshape=False, order=1), -20, False),
    ],
)
def test_the_orientation_is_measured(frames, degrees, transpose):
    geometry = prepared(frames()).geometry
    assert np.degrees(geometry.rotation) == pytest.approx(degrees, abs=1)
    assert geometry.transpose == transpose and geometry.origins["rotation"] == "measured"


@pytest.mark.parametrize(
    "changes, advice",
    [
        ({"focus_distance": "4mm"}, r"Try --focus-distance (4\.9|5)"),
        ({"focus_distance": "-5mm"}, r"negated: give --focus-distance (4\.9|5)"),
        ({"focus_distance": "-5mm", "rotation": "0deg"}, r"180.0deg.*or --focus-distance (4\.9|5)"),
        ({"bin": 2}, "too weak. Lower --bin"),
        ({"rotation": "10deg"}, "--rotation 0.0deg"),
        ({"focus_distance": "0.5mm"}, "that is the far field"),
    ],
)
def test_a_wrong_geometry_is_named_with_its_mend(changes, advice):
    assert re.search(advice, " ".join(prepared(**changes).warnings))


@pytest.mark.parametrize("focus", [FOCUS, -FOCUS])
def test_without_the_flag_it_is_named_with_the_distance(focus):
    with pytest.raises(InputError, match=r"near field.*--focus-distance") as refusal:
        prepared(cone(focus), focus_distance=None)
    assert float(str(refusal.value).split()[-1][:-3]) == pytest.approx(focus * 1e3, rel=0.03)
    (warning, *_) = prepared(focus_distance=None, defocus="-5mm", rotation="0deg").warnings
    assert "near field" in warning


@pytest.mark.parametrize(
    "options",
    [
        {"defocus": "12um", "step": "6nm"},
        {"specimen": "crystal", "defocus": "8nm", "step": "3.3A"},
        {"specimen": "empty", "step": "6nm", "descan": (12, 0, 0, 12)},
    ],
    ids=["a probe that overfills its window", "a lattice in step with the scan", "descan"],
)
def test_the_far_field_is_not_taken_for_near(options):
    scan = simulate(scan_shape=(12, 12), frame_size=48, noise=False, **options)
    experiment = prepare(scan.frames, Settings.from_user(**scan.settings))
    assert not [warning for warning in experiment.warnings if "near field" in warning]


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"defocus": "1mm"}, "--defocus cannot"),
        ({"semiangle": "1mrad"}, "--semiangle cannot"),
        ({"coma": "1um"}, "--coma cannot"),
        ({"descan": (1, 0, 0, 1)}, "--descan cannot"),
        ({"thickness": "1um"}, "--thickness cannot"),
        ({"source_size": "10nm"}, "--source-size cannot"),
        ({"focus_distance": "0mm"}, "far-field"),
        ({"detector_pixel": None}, "--detector-pixel"),
        ({"energy": None, "step": None, "positions": RASTER / PIXEL}, "--energy"),
        ({"probe": np.ones((20, 20), complex)}, "20 x 20"),
    ],
)
def test_refusals(changes, named):
    with pytest.raises(InputError, match=named):
        prepared(**changes)


@pytest.mark.parametrize("focus", [FOCUS, -FOCUS])
def test_a_probe_may_be_a_wave_of_either_size_or_the_empty_beam(focus):
    def with_probe(probe):
        return prepared(cone(focus), focus_distance=f"{focus}m", probe=probe)

    usual = with_probe(None).probe
    margin = (usual.shape[-1] - SIDE) // 2
    cropped = usual[0, margin:-margin, margin:-margin]
    for probe in (3 * usual, cropped, cone(focus).mean(axis=(0, 1))):
        assert np.linalg.norm(with_probe(probe).probe - usual) < 0.02 * np.linalg.norm(usual)


def flags(folder):
    np.save(folder / "scan.npy", cone(-FOCUS))
    optics = "--xray --energy 12.39842keV --detector-pixel 50urad --focus-distance -5mm"
    return [str(folder / "scan.npy"), *optics.split(), "--step", f"{STEP * 1e9}nm"]


def test_inspect(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", *flags(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "Object pixel 250nm" in printed.out and not printed.err


def test_two_ranks_give_the_image_of_one(mpiexec, tmp_path):
    command = [sys.executable, "-m", "ptypy_lorepie", "reconstruct", *flags(tmp_path)]
    subprocess.run([mpiexec, "-n", "2", *command, "-o", tmp_path / "two.ptyr"], check=True)
    two, one = load_result(tmp_path / "two.ptyr"), run(cone(-FOCUS), focus_distance="-5mm")
    assert two.geometry == pytest.approx(one.geometry)
    assert likeness(two) == pytest.approx(likeness(one), abs=0.01)


def test_a_stopped_run_resumes(tmp_path, monkeypatch):
    whole, sweep = run(iterations=8), Run.sweep

    def sweep_until_power_cut(self):
        if len(self.errors) == 4:
            raise OSError
        sweep(self)

    same = {"iterations": 8, "checkpoint_every": 1, "output": tmp_path / "out.ptyr"}
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(Run, "sweep", sweep_until_power_cut)
        run(**same)
    assert np.array_equal(run(**same, resume=True).obj, whole.obj)


def test_the_real_siemens_star(real_data):
    (path,) = (real_data / "near-field").glob("*.cxi")
    with pytest.raises(InputError, match=r"near field.*--focus-distance 3\.[67]"):
        reconstruct(path, **QUICK)
    result = reconstruct(path, focus_distance="3.65mm", **QUICK)
    at = np.moveaxis(np.indices(result.obj.shape), 0, -1) * result.pixel_size + result.origin
    radius = np.linalg.norm(at - result.positions.mean(axis=0), axis=-1)
    spokes = result.obj[(radius > 7e-6) & (radius < 9e-6)]
    phase = np.angle(spokes * spokes.mean().conj())
    assert np.ptp(np.percentile(phase, [20, 80])) == pytest.approx(0.4, abs=0.05)
    assert np.corrcoef(phase, np.abs(spokes))[0, 1] > 0.8, "metal absorbs, and X-rays lead in it"
