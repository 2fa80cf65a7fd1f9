"""However the frames are stored, they end up at their true positions."""

import numpy as np
import pytest

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

AS_LISTED = {"step": None, "rotation": None, "transpose": None}


def flat(frames):
    return frames.reshape(-1, *frames.shape[-2:])


def with_flyback(frames, count):
    return np.concatenate([frames, frames[:, :count] // 2], axis=1)


def snaking(frames):
    snake = frames.copy()
    snake[1::2] = frames[1::2, ::-1]
    return snake


def assert_same_scan(found, expected):
    assert np.array_equal(found.frames, expected.frames)
    assert np.allclose(found.centres_px, expected.centres_px, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("store", "keywords"),
    [
        (flat, {"scan_shape": "12x10"}),
        (lambda f: with_flyback(f, 2), {"flyback": 2}),
        (lambda f: flat(with_flyback(f, 2)), {"scan_shape": "12x10", "flyback": 2}),
        (lambda f: flat(with_flyback(f, 1))[:-1], {"scan_shape": "12x10", "flyback": 1}),
        (snaking, {"serpentine": True}),
        (
            lambda f: flat(with_flyback(snaking(f), 1)),
            {"scan_shape": "12x10", "flyback": 1, "serpentine": True},
        ),
    ],
)
@pytest.mark.parametrize("every", [1, 3])
def test_rasters(scan, prepared, store, keywords, every):
    assert_same_scan(prepared(store(scan.frames), every=every, **keywords), prepared(every=every))


@pytest.mark.parametrize("flyback", [0, 1])
def test_a_square_stack_needs_no_shape(scan, prepared, flyback):
    square = scan.frames[:10]
    found = prepared(flat(with_flyback(square, flyback)), flyback=flyback)
    assert_same_scan(found, prepared(square))
    assert "10 x 10 scan" in found.notes[0]


@pytest.mark.parametrize(
    ("count", "keywords", "words"),
    [
        (120, {}, "120 frames.* has 121.*10x12"),
        (120, {"scan_shape": "12x9"}, "120 frames, but a 12 x 9 scan has 108.*--flyback 1"),
        (120, {"scan_shape": "12x10", "flyback": 1}, "120 frames.* 132.*Leave out --flyback"),
        (110, {"scan_shape": "12x10"}, "110 frames.* 120.*--scan-shape 11x10"),
        (117, {"scan_shape": "12x10"}, "117 frames.* 120.*cut short.*first 110"),
        (120, {"positions": np.zeros((119, 2))}, "120 frames, but there are 119 positions"),
        (120, {"positions": np.zeros((120, 3))}, r"shape \(120, 3\)"),
        (120, {"positions": np.full((120, 2), np.nan)}, "Position 1 is NaN"),
        (120, {"positions": np.zeros((120, 2))}, "never moves"),
        (120, {"positions": np.arange(240).reshape(-1, 2)}, "--position-unit"),
        (100, {"position_unit": "nm"}, "without --positions"),
        (100, {"every": 10}, "Lower --every"),
    ],
)
def test_a_layout_that_does_not_fit_names_the_numbers_and_the_mend(
    scan, prepared, count, keywords, words
):
    with pytest.raises(InputError, match=words):
        prepared(flat(scan.frames)[:count], **keywords)


@pytest.mark.parametrize("unit", [None, "nm", "px"])
def test_listed_positions_in_any_order_and_unit(scan, prepared, clean, unit):
    order = np.random.default_rng(0).permutation(120)
    table = scan.positions[order] / {None: 1, "nm": 1e-9, "px": scan.pixel_size}[unit]
    found = prepared(flat(scan.frames)[order], positions=table, position_unit=unit, **AS_LISTED)
    assert np.array_equal(found.frames, clean.frames[order])
    assert np.allclose(found.positions, scan.positions[order], rtol=0, atol=1e-15)
    assert found.raster_indices is None
    assert found.summary().step == pytest.approx(clean.summary().step)


def test_a_table_in_the_scans_axes_is_turned(scan, prepared, clean, tmp_path):
    rows = [
        f"{1.5625 * slow};{1.5625 * fast}".replace(".", ",") for slow, fast in np.ndindex(12, 10)
    ]
    path = tmp_path / "my positions.csv"
    path.write_text("\r\n".join(["y (nm);x (nm)", *rows]), encoding="utf-16")
    assert_same_scan(prepared(positions=path, step=None), clean)


@pytest.mark.parametrize("lists_flyback", [False, True])
def test_a_table_may_list_the_flyback_frames_or_not(scan, prepared, clean, lists_flyback):
    table = scan.positions.reshape(12, 10, 2)
    table = np.concatenate([table, table[:, :1]], axis=1) if lists_flyback else table
    keywords = {"flyback": 1, "positions": table, "step": None, "rotation": "0deg"}
    assert_same_scan(prepared(with_flyback(scan.frames, 1), **keywords), clean)


def test_a_scan_without_rows_is_thinned_frame_by_frame(scan, prepared):
    found = prepared(flat(scan.frames), positions=scan.positions, every=4, **AS_LISTED)
    assert np.array_equal(found.frames, flat(scan.frames)[::4])


def test_positions_in_pixels_follow_the_padding():
    wide = simulate(scan_shape=(4, 4), frame_size=44)
    keywords = {"positions": wide.positions / wide.pixel_size, "position_unit": "px"}
    found = prepare(wide.frames, Settings.from_user(**keywords, probe=wide.probe))
    assert found.frames.shape[1:] == (48, 48) and found.geometry.in_pixels
    assert np.allclose(found.positions, keywords["positions"] * 48 / 44)
