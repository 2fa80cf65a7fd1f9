import math
from dataclasses import replace

import numpy as np
import pytest

from ptypy_lorepie.errors import InputError

TURN = math.radians(37)


def assert_geometry(found, rotation_deg=37.0, transpose=False, defocus=6e-6):
    assert abs(math.remainder(math.degrees(found.geometry.rotation) - rotation_deg, 360)) < 1
    assert found.geometry.transpose is transpose
    assert found.geometry.defocus == pytest.approx(defocus, rel=0.03, abs=5e-8)


@pytest.mark.parametrize("defocus", [6e-6, -6e-6])
@pytest.mark.parametrize(("rotation_deg", "transpose"), [(0, False), (-120.5, True), (171, False)])
def test_both_signs_of_defocus(record, defocus, rotation_deg, transpose):
    found = record(defocus=defocus, rotation_deg=rotation_deg, transpose=transpose).calibrate()
    assert_geometry(found, rotation_deg, transpose, defocus)
    assert found.measured == ("rotation", "transpose", "defocus")
    assert not found.ambiguous and not found.warnings
    assert "matter advances the phase" in found.notes[-1]


@pytest.mark.parametrize(("defocus", "angle_deg"), [(6e-6, 25), (-6e-6, -70)])
def test_astigmatism(record, defocus, angle_deg):
    found = record(defocus=defocus, astigmatism=1.5e-6, angle_deg=angle_deg).calibrate()
    assert_geometry(found, defocus=defocus)
    assert found.geometry.astigmatism == pytest.approx(1.5e-6, rel=0.07)
    assert math.degrees(found.geometry.astigmatism_angle) == pytest.approx(angle_deg, abs=2)


@pytest.mark.parametrize(
    "scan",
    [
        {"step": 4.8e-9, "shape": (18, 18)},
        {"jitter": 0.5},
        {"shape": (14, 44)},
        {"counts": 1500, "shape": (44, 44)},
    ],
    ids=["coarse", "irregular", "oblong", "dim"],
)
def test_other_scans(record, scan):
    assert_geometry(record(**scan).calibrate())


@pytest.mark.parametrize("defocus", [0, -1e-6])
def test_near_focus_with_a_fine_step(record, defocus):
    found = record(defocus=defocus, step=0.7e-9, shape=(44, 44), transpose=True).calibrate()
    assert_geometry(found, transpose=True, defocus=defocus)
    assert defocus or "centre of mass" in found.notes[0]


def test_rough_frames(dots):
    rng = np.random.default_rng(1)
    gain = rng.uniform(0.7, 1.3, dots.frames.shape[1:])
    flicker = rng.normal(1, 0.05, (len(dots.frames), 1, 1))
    frames = (dots.frames * gain * flicker).astype(np.float32)
    frames[rng.random(frames.shape) < 1e-4] = 3000
    frames[:, 20, 25], frames[:, 27, 22], frames[:, 24, 29] = 0, np.nan, 65535
    frames[:, 22, 19] = rng.uniform(0, 2000, len(frames))
    frames[[31, 200]], frames[[77, 410]] = 0, 20 * frames[77]
    assert_geometry(dots.with_frames(frames).calibrate())


def test_masked_pixels_are_not_used(dots):
    mask = np.ones(dots.frames.shape[1:], bool)
    mask[23:26] = False
    junk = np.random.default_rng(0).integers(0, 60000, dots.frames.shape, np.uint16)
    found = dots.with_frames(np.where(mask, dots.frames, junk)).calibrate(mask=mask)
    assert_geometry(found)
    assert found == dots.with_frames(dots.frames * mask).calibrate(mask=mask)


class TestSign:
    @pytest.mark.parametrize("specimen", ["film", "thick film"])
    @pytest.mark.parametrize("defocus", [6e-6, -6e-6])
    def test_a_random_pure_phase_is_ambiguous(self, record, specimen, defocus):
        found = record(specimen, defocus=defocus).calibrate()
        assert found.ambiguous
        assert abs(found.geometry.defocus) == pytest.approx(6e-6, rel=0.05)
        (warning,) = found.warnings
        assert "ambiguous" in warning and "--rotation" in warning and "--defocus" in warning

    @pytest.mark.parametrize("defocus", [6e-6, -6e-6])
    def test_absorption_settles_it(self, record, defocus):
        found = record("absorbing film", defocus=defocus, counts=1e5).calibrate()
        assert_geometry(found, defocus=defocus)
        assert not found.ambiguous

    def test_holes_that_look_like_particles_are_not_taken_for_them(self, record):
        found = record("absorbing film with holes", counts=1e5).calibrate()
        assert found.ambiguous or found.geometry.defocus > 0

    def test_either_given_value_settles_it(self, record):
        film = record("film", defocus=-6e-6)
        for given in ({"defocus": -6e-6}, {"rotation": TURN}):
            found = film.calibrate(**given)
            assert_geometry(found, defocus=-6e-6)
            assert not found.ambiguous and not found.warnings
        assert_geometry(film.calibrate(defocus=6e-6), rotation_deg=37 - 180)

    def test_no_rule_for_electrons_is_applied_to_x_rays(self, dots):
        assert dots.calibrate(xray=True).ambiguous


class TestGivenValues:
    RIGHT = (("rotation", TURN), ("transpose", False), ("defocus", 6e-6))

    def test_right_ones_pass_in_silence(self, dots):
        found = dots.calibrate(**dict(self.RIGHT))
        assert (found.geometry.rotation, found.geometry.transpose, found.geometry.defocus) == (
            TURN,
            False,
            6e-6,
        )
        assert not (found.measured or found.notes or found.warnings or found.geometry.astigmatism)

    @pytest.mark.parametrize(
        ("name", "value", "advice"),
        [
            ("rotation", TURN + math.radians(5.5), "--rotation 3"),
            ("transpose", True, "--no-transpose"),
            ("defocus", 7.5e-6, "--defocus"),
            ("defocus", -6e-6, "positive is underfocus"),
            ("astigmatism", 2e-6, "--astigmatism"),
        ],
    )
    def test_a_wrong_one_is_used_with_a_warning(self, dots, name, value, advice):
        found = dots.calibrate(**dict(self.RIGHT) | {name: value})
        assert getattr(found.geometry, name) == value
        (warning,) = found.warnings
        assert "disagree" in warning and advice in warning

    def test_only_the_transposition_is_measured(self, record):
        found = record(transpose=True).calibrate(rotation=TURN, defocus=6e-6)
        assert found.geometry.transpose and found.measured == ("transpose",)

    def test_frames_that_cannot_tell_do_not_object(self, record):
        empty = record("empty")
        assert not empty.calibrate(rotation=1.0, transpose=True, defocus=-2e-6).warnings
        (warning,) = empty.calibrate(rotation=1.0, defocus=-2e-6).warnings
        assert "--transpose" in warning


class TestRefusal:
    @pytest.mark.parametrize(
        "scan",
        [
            {"specimen": "empty", "seed": 1},
            {"specimen": "empty", "step": 4e-9, "shape": (18, 18)},
            {"counts": 10},
            {"defocus": 0, "step": 4e-9, "shape": (20, 20)},
            {"specimen": "stripes"},
            {"specimen": "lattice", "step": 4e-9, "shape": (20, 20), "counts": 1e6},
            {"defocus": 0, "astigmatism": 5e-6, "step": 3e-9},
            {"shape": (3, 3)},
            {"shape": (1, 40)},
        ],
        ids=str,
    )
    def test_no_confident_wrong_answer(self, record, scan):
        with pytest.raises(InputError, match=r"Cannot measure.*--rotation and --defocus"):
            record(**scan).calibrate()

    def test_shuffled_frames(self, dots):
        with pytest.raises(InputError, match="Cannot measure"):
            dots.with_frames(np.random.default_rng(0).permutation(dots.frames)).calibrate()

    @pytest.mark.parametrize(("fill", "cause"), [(0, "no bright-field disc"), (1, "the same")])
    def test_the_cause_is_named(self, dots, fill, cause):
        frames = np.broadcast_to(fill * dots.frames[0], dots.frames.shape)
        with pytest.raises(InputError, match=cause):
            dots.with_frames(frames).calibrate()

    def test_a_film_under_a_lattice_is_enough(self, record):
        scan = record("lattice on a film", step=3e-9, counts=1e5)
        assert_geometry(scan.calibrate(defocus=6e-6))


class TestRotavirus:
    """The expected values are those of the data's README, which come from another program."""

    @pytest.fixture(scope="class")
    def every_third(self, rotavirus):
        return rotavirus(slice(0, 64, 3), slice(0, 64, 3))

    @pytest.mark.parametrize("flip", [False, True])
    @pytest.mark.parametrize("quarters", range(4))
    def test_every_third_position_on_a_turned_detector(self, every_third, quarters, flip):
        frames = every_third.frames.swapaxes(1, 2) if flip else every_third.frames
        found = every_third.with_frames(np.rot90(frames, quarters, (1, 2))).calibrate()
        rotation_deg = (120.5 if flip else -120.5) - 90 * quarters
        assert_geometry(found, rotation_deg, not flip, 13.3e-6)
        assert not found.ambiguous

    def test_a_part_without_dense_dots(self, rotavirus):
        found = rotavirus(slice(32, 64), slice(32, 64)).calibrate()
        assert_geometry(found, -120.5, True, 13.3e-6)

    def test_the_published_rotation_is_flagged(self, every_third):
        given = {"transpose": True, "defocus": 13.5e-6}
        (warning,) = every_third.calibrate(rotation=math.radians(-126), **given).warnings
        assert "-126.0deg" in warning and "--rotation -120." in warning
        assert not every_third.calibrate(rotation=math.radians(-120.5), **given).warnings

    def test_a_turned_raster_in_a_table_of_positions(self, every_third):
        y, x = every_third.positions.T[::-1]
        cos, sin = math.cos(math.radians(-120.5)), math.sin(math.radians(-120.5))
        table = np.stack([y * cos + x * sin, -y * sin + x * cos], axis=1)
        table += np.random.default_rng(0).normal(0, 1e-10, table.shape)
        assert_geometry(replace(every_third, positions=table).calibrate(), 0, False, 13.3e-6)

    def test_irregular_positions(self, rotavirus):
        scan = rotavirus(slice(0, 40), slice(0, 40))
        kept = np.random.default_rng(0).random(len(scan.frames)) < 0.3
        scan = replace(scan, frames=scan.frames[kept], positions=scan.positions[kept])
        assert_geometry(scan.calibrate(defocus=13.3e-6), -120.5, True, 13.3e-6)
