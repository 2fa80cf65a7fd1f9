import gc
import subprocess
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from ptypy_lorepie import load_result, metrics, reconstruct, simulate
from ptypy_lorepie.model.disc import Disc
from ptypy_lorepie.model.instrument import Instrument
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.solve import Run, reduction_for
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.reduction import Reduction, choose_reduction, signal
from ptypy_lorepie.preparation.reduction.frames import binned_frames
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.terms import rebinned, with_given

# The disc has a radius of 34 pixels, and the probe fills a fifth of its window.
OPTICS = {
    "scan_shape": (12, 12),
    "detector_pixel": "30urad",
    "defocus": "6um",
    "step": "1.9nm",
    "detector_blur": 1.5,
    "seed": 2,
}
SHAPES = [(64, 32, 1), (64, 32, 2), (64, 20, 2), (63, 16, 3), (65, 15, 3), (70, 16, 4)]


def prepared(scan, **changes):
    return prepare(scan.frames, Settings.from_user(**scan.settings | changes).for_method())


def chosen(experiment, depth_px2=0.0):
    return choose_reduction(experiment, depth_px2, WorkerPool())


@pytest.fixture(scope="module")
def scan():
    return simulate(**OPTICS, background=0.2)


@pytest.fixture(scope="module")
def full(scan):
    return prepared(scan)


@settings(max_examples=30, deadline=None)
@given(
    st.integers(1, 4),
    st.integers(0, 150),
    st.sampled_from(["uint8", "uint16", "float32"]),
    st.integers(0, 255),
)
def test_sums_are_exact_and_narrow_even_if_one_frame_is_bright(binning, count, dtype, bright):
    rng = np.random.default_rng(count)
    frames = rng.integers(0, 4, (count, 12, 12)).astype(dtype)
    frames[1:2] = bright
    mask = rng.random((12 // binning,) * 2) > 0.2
    side = len(mask)
    sums = frames.reshape(count, side, binning, side, binning).sum(axis=(2, 4), dtype=float)
    stored = binned_frames(frames, binning, mask, WorkerPool(workers=2))
    assert np.array_equal(stored, sums * mask)
    assert stored.dtype == ("uint16" if dtype == "uint8" and sums.max(initial=0) > 255 else dtype)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_probe_comes_back_without_a_tilt_or_a_shift(shape):
    reduction, side = Reduction(*shape), shape[0]
    y, x = np.indices((side, side)) - side // 2
    probe = np.exp(-((y - 0.7) ** 2 + x**2) / 14 + 0.1j * x + 0.02j * y**2)[None]
    back = reduction.full_probe(reduction.reduced_probe(probe))
    assert np.linalg.norm(back) == pytest.approx(np.linalg.norm(probe), rel=1e-3)
    # A quarter of a detector pixel's tilt would be 0.06 rad on this rim.
    assert np.abs(np.angle(back / probe)[np.abs(probe) > 0.5]).max() < 0.02
    assert np.linalg.norm(back - probe) < 0.08 * np.linalg.norm(probe)


@pytest.mark.parametrize("shape", [(80, 1), (64, 2), (48, 2), (33, 3)], ids=str)
def test_an_object_keeps_its_place_on_both_grids(full, shape):
    def wave(grid):
        y, x = (np.indices(grid.object_shape).T * grid.pixel_size + grid.origin).T * 1e9
        # It wraps many times.
        return (1 + 0.1 * np.cos(x / 3)) * np.exp(1j * (5 * np.sin(y / 6) + 0.3 * x))

    reduction = Reduction(128, *shape)
    small = reduction.reduced(replace(full, start_object=wave(full)), WorkerPool())
    corners = small.start().corners()
    assert corners.min() >= 0 and (corners + reduction.side <= small.object_shape).all()
    assert np.abs(small.start_object - wave(small))[12:-12, 12:-12].max() < 0.02
    back = reduction.full_object(wave(small), full.object_shape)
    assert back.shape == full.object_shape
    assert np.abs(back - wave(full))[56:-56, 56:-56].max() < 0.01


def test_a_blur_is_converted_both_ways():
    def blurred(blur_px):
        return with_given(Instrument(), {"detector_blur": blur_px})

    binned = rebinned(blurred(3.0), 2).value("blur_px")
    assert binned == pytest.approx(np.sqrt(9 + 0.25) / 2, rel=0.01)
    back = rebinned(rebinned(blurred(0.9), 2), 1 / 2)
    report = Reduction(128, 64, 2).full_report(
        {"blur_px": 0.5, "jitter_px": 0.1, "gain": 3.0}, back
    )
    assert report == pytest.approx({"blur_px": 0.9, "jitter_px": 0.2, "gain": 3.0})


def test_a_halo_is_cropped_and_a_narrow_probe_binned(full):
    assert chosen(full) == Reduction(128, 48, 2)


@pytest.mark.parametrize("changes", [{"detector_blur": 0}, {"defocus": "12um"}], ids=str)
def test_a_sharp_rim_or_a_wide_probe_is_not_binned(changes):
    assert chosen(prepared(simulate(**OPTICS | changes))) == Reduction(128, 96, 1)


def test_thickness_and_bad_pixels_forbid_binning(full):
    assert chosen(full, depth_px2=200.0).binning == 1
    mask = np.random.default_rng(0).random(full.mean_frame.shape) > 0.02
    assert chosen(replace(full, mask=mask, frames=full.frames * mask)).binning == 1


def test_a_specimen_that_scatters_far_keeps_its_dark_field():
    grain = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((300, 300)), 0.6)
    experiment = prepared(simulate(**OPTICS, specimen=0.5 * grain, fluence="300e/A2"))
    assert chosen(experiment).kept == 128


def test_atoms_keep_their_dark_field_at_any_dose():
    crystal = simulate(specimen="crystal", scan_shape=(12, 12), fluence="3000e/A2")
    assert chosen(prepared(crystal)) is None


def test_frames_that_do_not_bear_the_probe_out_stay_whole():
    assert chosen(prepared(simulate(**OPTICS, specimen="empty"))) is None


def test_descan_other_methods_and_small_scans_stay_whole(scan, full):
    assert chosen(prepared(scan, descan=(1, 0, 0, 1))) is None
    for keywords in ({}, {"reduce": False}, {"method": "epie"}):
        assert reduction_for(full, Settings.from_user(**keywords), WorkerPool()) is None
    assert reduction_for(full, Settings(), WorkerPool(), frames=1000)


def test_bragg_discs_are_told_from_a_lopsided_halo():
    y, x = np.indices((128, 128)) - 64
    disc = Disc((64.0, 64.0), 12.0)
    mean = (np.hypot(y, x) < 12) + 0.1 / (1 + (y**2 + (x - 5) ** 2) / 200)
    assert signal.farthest_spot_px(mean, disc) == 0
    assert 52 <= signal.farthest_spot_px(mean + 0.02 * (np.hypot(y - 40, x) < 12), disc) < 64


def test_shared_speckle_is_told_from_a_halo_that_grows_and_fades():
    rng = np.random.default_rng(0)
    mean, region = np.outer(np.linspace(1, 3, 30), np.ones(30)), np.ones((30, 30), bool)
    halos = mean * rng.uniform(0.5, 1.5, (100, 1, 1, 1)) * np.ones((2, 1, 1))
    assert not signal.neighbours_share(rng.poisson(halos), mean, region)
    speckle = 0.3 * rng.exponential(size=(100, 1, 30, 30))
    assert signal.neighbours_share(rng.poisson(halos + speckle), mean, region)


def test_the_full_frames_are_let_go(full):
    own = replace(full, frames=full.frames.copy())
    frames = weakref.ref(own.frames)
    run = Run(own, Settings(), WorkerPool(), Reduction(128, 48, 2))
    del own
    gc.collect()
    assert frames() is None and run.scan.frames.shape == (144, 48, 48)


@pytest.mark.parametrize(
    "changes",
    [{}, {"refine_positions": True, "probe_modes": 2, "thickness": "200nm", "slices": 2}],
    ids=str,
)
def test_the_result_is_the_unreduced_one_on_the_same_grid(scan, changes):
    keywords = scan.settings | changes | {"workers": 1, "progress": False, "iterations": 8}
    small, whole = (reconstruct(scan.frames, reduce=each, **keywords) for each in (True, False))
    said = ["48 x 48" in " ".join(result.notes) for result in (small, whole)]
    assert said == [True, False]
    for name in ("obj", "probe", "slices"):
        assert np.shape(getattr(small, name)) == np.shape(getattr(whole, name))
    assert small.pixel_size == whole.pixel_size and np.array_equal(small.origin, whole.origin)
    assert small.geometry == whole.geometry
    assert small.report["blur_px"] == pytest.approx(1.5, abs=0.1)
    assert np.abs(small.centres_px - whole.centres_px).max() < 0.5
    scanned = np.s_[64:-64, 64:-64]
    phases = [np.angle(each.obj[scanned] / each.obj[scanned].mean()) for each in (small, whole)]
    assert np.corrcoef(*np.reshape(phases, (2, -1)))[0, 1] > 0.95
    some = scan.frames.reshape(-1, 128, 128)[::5]
    scores = [metrics.validate(each, some, each.positions[::5]).score for each in (small, whole)]
    assert scores[0] == pytest.approx(scores[1], rel=0.03)


def test_ranks_reduce_like_a_lone_process(scan, mpiexec, tmp_path):
    np.save(tmp_path / "scan.npy", scan.frames)
    keywords = scan.settings | {"reduce": True, "iterations": 3, "workers": 1, "progress": False}
    script = f"import ptypy_lorepie as p; p.reconstruct('scan.npy', output='o.ptyr', **{keywords})"
    command = [mpiexec, "-n", "2", sys.executable, "-c", script]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    shared, alone = load_result(tmp_path / "o.ptyr"), reconstruct(scan.frames, **keywords)
    assert "48 x 48" in " ".join(shared.notes)
    assert shared.errors[0] == pytest.approx(alone.errors[0], rel=0.01)
