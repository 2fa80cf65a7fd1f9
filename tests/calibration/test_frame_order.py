"""Frames out of order, and positions that are mirrored against a given probe."""

import re

import numpy as np
import pytest

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.calibration.frame_order import EarlyStart, Repeats, Reversal, RowLength, misorder
from ptypy_lorepie.findings import carried
from ptypy_lorepie.findings.layout import rows_sheared
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.scan_order import _shape_to_give
from ptypy_lorepie.settings import Settings


@pytest.fixture(scope="module")
def film():
    return simulate(
        specimen="film", scan_shape=(15, 16), frame_size=32, fluence="3000e/A2", rotation="20deg"
    )


def warnings_of(frames, scan, **keywords):
    try:
        found = prepare(frames, Settings.from_user(**scan.settings | keywords)).findings
    except InputError as error:
        found = carried(error)
    return " ".join(each.message for each in found if each.level != "note")


def flat(frames):
    return frames.reshape(-1, *frames.shape[-2:])


def snaking(frames, first=1):
    frames = frames.copy()
    frames[first::2] = frames[first::2, ::-1]
    return frames


def slipped(frames, at, lost):
    stack = flat(frames)
    parts = [stack[:at], stack[at + lost :], 0 * stack[: max(lost, 0)]]
    return np.concatenate(parts)[: len(stack)].reshape(frames.shape)


def faults(frames, shape, serpentine=False):
    stack = flat(frames).astype(np.float32)[:, 12:36, 12:36]
    grid = np.arange(len(stack)).reshape(shape)
    return misorder(stack.__getitem__, snaking(grid) if serpentine else grid, len(stack))


@pytest.mark.parametrize("first", [0, 1])
def test_rows_that_run_the_other_way(dots, first):
    frames = dots.frames.reshape(26, 26, 48, 48)
    assert faults(snaking(frames, first), (26, 26)) == [Reversal()]
    assert faults(snaking(frames, first), (26, 26), serpentine=True) == []
    assert faults(frames, (26, 26), serpentine=True) == [Reversal()]


@pytest.mark.parametrize(("at", "lost"), [(140, 1), (333, -1), (400, 2), (290, 5)])
def test_a_slip_is_found_where_it_is(dots, at, lost):
    (slip,) = faults(slipped(dots.frames, at, lost), (26, 26))
    assert slip.lost == lost and abs(slip.frame - at) <= 2 + abs(lost)


@pytest.mark.parametrize("early", [1, 4, 13, 22])
def test_a_detector_that_starts_early(dots, early):
    frames = np.roll(flat(dots.frames), early, axis=0)
    assert faults(frames, (26, 26)) == [EarlyStart(early)]


@pytest.mark.parametrize("times", [2, 3, 4])
def test_several_frames_at_each_position(dots, times):
    counts = dots.frames.reshape(26, 26, 48, 48)[:, :12].astype(int)
    dealt = np.random.default_rng(0).multinomial(counts, [1 / times] * times)
    assert faults(np.moveaxis(dealt, -1, 2), (26, 12 * times)) == [Repeats(times)]


@pytest.mark.parametrize(("rows", "is_split"), [(16, True), (11, True), (21, True), (3, False)])
def test_a_file_that_is_cut_into_frames_at_the_wrong_place(film, rows, is_split):
    frames = np.roll(film.frames.ravel(), -rows * 32).reshape(film.frames.shape)
    assert ("parts of two patterns" in warnings_of(frames, film)) == is_split


def test_zero_frequency_in_the_corner_is_no_split(film):
    assert warnings_of(np.fft.ifftshift(film.frames, (2, 3)), film) == ""


def test_a_slip_in_a_serpentine(dots):
    frames = slipped(snaking(dots.frames.reshape(26, 26, 48, 48)), 333, 1)
    (slip,) = faults(frames, (26, 26), serpentine=True)
    assert slip.lost == 1 and abs(slip.row - 333 // 26) <= 1


@pytest.mark.parametrize(("true", "taken"), [((25, 26), (26, 25)), ((16, 25), (20, 20))])
def test_a_wrong_row_length(dots, true, taken):
    frames = dots.frames.reshape(26, 26, 48, 48)[: true[0], : true[1]]
    assert faults(frames, taken) == [RowLength(true[1])]


@pytest.mark.parametrize(("flyback", "advice"), [(1, "575 frames.* 23x25"), (2, "572.* 22x26")])
def test_flyback_in_a_file_that_was_stopped_at_a_square_count(dots, flyback, advice):
    frames = dots.frames.reshape(26, 26, 48, 48)[:, : 24 + flyback].reshape(-1, 48, 48)[: 24 * 24]
    assert faults(frames, (24, 24)) == [RowLength(24 + flyback, is_complete=False)]
    mend = _shape_to_give(RowLength(24 + flyback, False), 24 * 24)
    assert re.search(advice, rows_sheared(24 + flyback, 24, *mend).message)


@pytest.mark.parametrize(
    "scan",
    [
        {"specimen": "empty"},
        {"specimen": "stripes", "counts": 1e6},
        {"specimen": "lattice", "counts": 1e6, "step": 3.96e-9, "rotation_deg": 12.1},
        {"specimen": "lattice", "step": 1.98e-9, "rotation_deg": -12.1},
        {"specimen": "lattice", "counts": 1e6, "step": 1.98e-9, "rotation_deg": 0},
        {"counts": 20},
        {"defocus": 0, "step": 0.7e-9},
    ],
    ids=str,
)
def test_sound_scans_are_in_order(record, scan):
    assert faults(record(shape=(16, 16), **scan).frames, (16, 16)) == []


@pytest.mark.parametrize(("radius", "phase"), [(5, 1.0), (3, 2.5), (12, 2.0)])
def test_a_lone_particle_in_vacuum_is_in_order(radius, phase):
    y, x = np.indices((220, 220)) - 110
    specimen = phase * (np.hypot(y - radius, x + 7) < radius)
    optics = {"step": "3.125nm", "fluence": "1e6e/A2", "defocus": "2um"}
    scan = simulate(specimen=specimen, scan_shape=(16, 16), frame_size=64, **optics)
    assert faults(scan.frames[..., 8:, 8:], (16, 16)) == []


def test_the_warnings_name_the_mend(film):
    frames = film.frames
    assert warnings_of(frames, film) == ""
    assert "Give --serpentine" in warnings_of(snaking(frames), film, every=2, defocus=None)
    assert "Give --serpentine" in warnings_of(snaking(frames), film, every=3)
    assert "Leave out --serpentine" in warnings_of(frames, film, serpentine=True)
    assert "--scan-shape 15x16" in warnings_of(flat(frames), film, scan_shape="16x15")
    assert "lost 1 frame in row 7" in warnings_of(slipped(frames, 120, 1), film)
    padded = flat(snaking(frames)[:, [*range(16), 0]])
    assert "Give --serpentine" in warnings_of(padded, film, scan_shape="15x16", flyback=1)


def test_listed_positions_say_how_the_rows_run(film):
    table = {"step": None, "rotation": None, "position_unit": "m"}
    places = film.positions.reshape(15, 16, 2)
    frames = flat(snaking(film.frames))
    assert "serpentine" in warnings_of(frames, film, positions=places, **table)
    assert "serpentine" not in warnings_of(frames, film, positions=snaking(places), **table)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [([[1, 0], [0, -1]], "mirrored"), ([[0, 1], [1, 0]], "swapped"), (-np.eye(2), "both axes")],
)
def test_the_advice_on_mirrored_positions_restores_them(film, matrix, cause):
    optics = {name: film.settings[name] for name in ("energy", "semiangle")}
    given = optics | {"positions": film.positions @ matrix, "probe": film.probe}
    (warning,) = prepare(flat(film.frames), Settings.from_user(**given)).warnings
    assert cause in warning
    given |= {"rotation": re.search(r"--rotation (\S+deg)", warning)[1]}
    given |= {"transpose": "--transpose" in warning}
    mended = prepare(flat(film.frames), Settings.from_user(**given))
    assert not mended.warnings
    np.testing.assert_allclose(mended.positions, film.positions, atol=1e-12)


def test_a_mirror_shows_under_a_probe_in_focus():
    scan = simulate(specimen="crystal", scan_shape=(24, 24), frame_size=32, fluence="1e6e/A2")
    given = {"probe": scan.probe, "defocus": None}
    assert warnings_of(scan.frames, scan, **given) == ""
    assert "mirrored" in warnings_of(scan.frames[:, ::-1], scan, **given)
