"""A clean scan with its geometry given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.cleaning.framing import choose_framing
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings


def likeness(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def test_frames_positions_and_probe_are_the_simulations(scan, clean):
    assert clean.frames.dtype == np.uint8
    assert np.array_equal(clean.frames, scan.frames.reshape(-1, 32, 32))
    assert np.allclose(clean.positions, scan.positions, rtol=0, atol=1e-17)
    assert clean.pixel_size == pytest.approx(scan.pixel_size)
    assert likeness(clean.probe[0], scan.probe) > 0.99
    assert (abs(clean.probe) ** 2).sum() == pytest.approx(scan.frames.sum() / 120, rel=1e-5)
    assert (clean.mask, clean.notes, clean.warnings) == (None, (), ())


def test_the_object_spans_exactly_the_patches(clean):
    start = clean.start()
    corners = start.corners()
    assert corners.min(axis=0).tolist() == [0, 0]
    assert (corners.max(axis=0) + 32).tolist() == list(start.obj.shape[1:])
    assert np.all(start.obj == 1)
    start.probe[:] = 0
    assert clean.probe.any()


def test_every_keeps_every_nth_row_and_column_from_the_first(scan, prepared):
    thinned = prepared(every=3)
    assert np.array_equal(thinned.frames, scan.frames[::3, ::3].reshape(-1, 32, 32))
    assert thinned.raster_indices[:5].tolist() == [[0, 0], [0, 3], [0, 6], [0, 9], [3, 0]]


def test_binning_adds_pixels_and_keeps_the_object_pixel(scan, prepared, clean):
    binned = prepared(bin=2)
    assert np.array_equal(binned.frames, scan.frames.reshape(-1, 16, 2, 16, 2).sum(axis=(2, 4)))
    assert binned.pixel_size == clean.pixel_size


def test_the_fraction_of_an_off_centre_disc_stays_in_the_probe(scan, prepared):
    # Binned, the axis lies a quarter pixel off. Ignoring that would move a defocused probe.
    intensity = abs(prepared(bin=2).probe[0]) ** 2
    centre = np.indices((16, 16)).reshape(2, -1) @ intensity.ravel() / intensity.sum()
    assert centre == pytest.approx([8, 8], abs=0.15)


def test_the_start_probe_leaves_out_the_dark_field(scan, prepared):
    fog = np.random.default_rng(0).poisson(2, scan.frames.shape).astype(np.uint8)
    assert likeness(prepared(scan.frames + fog).probe[0], scan.probe) > 0.97


def test_the_papers_overlap_and_oversampling():
    paper = simulate(specimen="empty", scan_shape=(4, 4), frame_size=256)
    full, third = (
        prepare(paper.frames, Settings.from_user(**paper.settings, every=every, bin=2)).summary()
        for every in (1, 3)
    )
    assert (int(100 * full.overlap), int(100 * third.overlap)) == (85, 56)
    assert full.oversampling == pytest.approx(19.05, abs=0.01)
    assert full.fluence == pytest.approx(22.8e20, rel=0.01)
    assert third.fluence == pytest.approx(22.8e20 / 9, rel=0.01)


def test_a_subset_keeps_the_grid_and_knows_its_step(scan, clean):
    rows = np.flatnonzero((clean.raster_indices % 2 == 0).all(axis=1))
    part = clean.subset(rows[::-1])
    assert np.array_equal(part.frames, scan.frames[::2, ::2].reshape(-1, 32, 32))
    assert np.array_equal(part.start().centres_px, clean.start().centres_px[rows])
    assert part.object_shape == clean.object_shape
    assert part.summary().step == pytest.approx(2 * clean.summary().step)


def test_a_margin_moves_no_position(clean):
    wide = clean.with_margin(3)
    assert np.array_equal(wide.start().corners(), clean.start().corners() + 3)
    assert wide.object_shape == tuple(side + 6 for side in clean.object_shape)


def test_extra_modes_are_weak_orthogonal_and_share_the_counts(prepared, clean):
    modes = prepared(probe_modes=4).probe.reshape(4, -1)
    gram = modes.conj() @ modes.T
    power = gram.diagonal().real
    assert abs(gram - np.diag(power)).max() < 1e-5 * power[0]
    assert np.all((power[1:] > 0.005 * power[0]) & (power[1:] < 0.05 * power[0]))
    assert power.sum() == pytest.approx((abs(clean.probe) ** 2).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"defocus": "9um"}, "does not fit its window"), ({"every": 5}, "do not overlap")],
)
def test_poor_sampling_is_warned_of(prepared, keywords, words):
    assert any(words in warning for warning in prepared(**keywords).warnings)


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        (np.full((4, 4, 32, 32), np.nan), "only NaN"),
        (np.zeros((4, 4, 32, 32), np.uint16), "no counts"),
        (np.ones((32, 32)), "Only 1|shape"),
        (np.ones((2, 2, 2, 32, 32)), "2 x 2 x 2 x 32 x 32"),
        (np.ones((8, 8, 2, 3)), "too small"),
        (np.full((4, 4, 32, 32), 1e30), "single precision"),
        (np.full((4, 4, 32, 32), 300 * 1.6e-19), "single precision"),  # In coulombs.
    ],
)
def test_unusable_frames_are_refused(prepared, frames, words):
    with pytest.raises(InputError, match=words):
        prepared(frames)


@given(
    rows=st.integers(24, 70),
    columns=st.integers(24, 70),
    y=st.floats(0.3, 0.7),
    x=st.floats(0.3, 0.7),
    binning=st.integers(1, 3),
    in_corner=st.booleans(),
)
def test_any_frame_is_centred_without_losing_its_disc(rows, columns, y, x, binning, in_corner):
    centre = y * rows, x * columns
    grid = np.indices((rows, columns))
    pattern = np.clip(6 - np.hypot(grid[0] - centre[0], grid[1] - centre[1]), 0, 1)
    framing = choose_framing(pattern, centre, in_corner, binning)
    frame = framing.apply(np.fft.ifftshift(pattern) if in_corner else pattern)
    assert frame.shape == (framing.side, framing.side) and framing.side % 16 == 0
    assert frame.sum() == pytest.approx(pattern.sum(), rel=0.01)
    middle = np.indices(frame.shape).reshape(2, -1) @ frame.ravel() / frame.sum()
    assert middle == pytest.approx([framing.side // 2] * 2, abs=0.85)
