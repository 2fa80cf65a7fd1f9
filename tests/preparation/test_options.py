"""A region, two steps, a camera length, and values that cannot be meant."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.findings import carried
from ptypy_lorepie.pipeline.identity import settings_differences
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.geometry import merged_geometry
from ptypy_lorepie.readers import Header
from ptypy_lorepie.readers.source import ArrayFrames
from ptypy_lorepie.settings import Settings

AS_LISTED = {"step": None, "rotation": None, "transpose": None}


def geometry_of(header=None, **keywords):
    findings = []
    given = Settings.from_user(**keywords).geometry
    return merged_geometry(given, header or Header(), "step", findings), " ".join(
        each.message for each in findings if each.level != "note"
    )


class TestRegion:
    @pytest.mark.parametrize("region", ["3:10,2:-1", np.s_[3:10, 2:9], [[3, 10], range(2, 9)]])
    def test_is_the_slice_of_the_scan_at_its_own_place(self, scan, prepared, region):
        found = prepared(region=region, every=2)
        assert np.array_equal(found.frames, scan.frames[3:10:2, 2:9:2].reshape(-1, 32, 32))
        true = scan.positions.reshape(12, 10, 2)[3:10:2, 2:9:2].reshape(-1, 2)
        assert np.allclose(found.positions, true, rtol=0, atol=1e-17)

    def test_of_a_serpentine_with_flyback_reads_no_other_frame(self, scan, prepared, monkeypatch):
        stored = np.concatenate([scan.frames, scan.frames[:, :1]], axis=1)
        stored[1::2, :10] = scan.frames[1::2, ::-1]
        read, fill = set(), ArrayFrames._fill
        monkeypatch.setattr(ArrayFrames, "_fill", lambda s, f, i: (read.update(i), fill(s, f, i)))
        found = prepared(stored, region="3:9,:6", serpentine=True, flyback=1)
        assert np.array_equal(found.frames, scan.frames[3:9, :6].reshape(-1, 32, 32))
        assert len(read) == 36

    def test_of_a_list_is_a_range_of_frames_or_a_box(self, scan, prepared):
        def listed(region):
            frames = scan.frames.reshape(-1, 32, 32)
            return prepared(frames, positions=scan.positions, region=region, **AS_LISTED).positions

        assert np.array_equal(listed("20:70"), scan.positions[20:70])
        y, x = scan.positions.T
        inside = (y >= 4e-9) & (y < 15e-9) & (x < 8e-9)
        assert np.array_equal(listed("4nm:15nm,:8nm"), scan.positions[inside])
        with pytest.raises(InputError, match=r"list of positions.*0:60, a box"):
            listed("2:8,2:8")

    @pytest.mark.parametrize(
        ("region", "words"),
        [
            ("0:13,:", "beyond the scan's 12 rows"),
            (":,5:5", "none of the scan's 10 columns"),
            ("2:8", "rows and its columns"),
            ("0:8:2,0:8", "--every"),
            ("2,8,2,8", "like 10:50,20:60"),
            ("1:8nm,:", "like 10:50,20:60"),
            ("1um:2um,:", "no position"),
            ("1:2,1:2", "Widen --region"),
        ],
    )
    def test_refusals(self, prepared, region, words):
        with pytest.raises(InputError, match=words):
            prepared(region=region)


class TestTwoSteps:
    @pytest.mark.parametrize("transpose", [False, True])
    def test_the_geometry_is_measured_on_an_oblong_raster(self, transpose):
        scan = simulate(
            scan_shape=(42, 36), frame_size=32, step="0.4nm", fluence="2000e/A2",
            rotation="35deg", transpose=transpose,
        )  # fmt: skip
        optics = {name: scan.settings[name] for name in ("energy", "detector_pixel")}
        found = prepare(scan.frames[::3, ::2], Settings.from_user(**optics, step="1.2nm,0.8nm"))
        geometry, summary = found.geometry, found.summary()
        assert np.degrees(geometry.rotation) == pytest.approx(35, abs=1)
        assert geometry.transpose == transpose and not found.warnings
        assert geometry.defocus == pytest.approx(3.25e-6, rel=0.05)
        true = scan.positions.reshape(42, 36, 2)[::3, ::2].reshape(-1, 2)
        assert np.abs(found.positions - true).max() < 0.3e-9
        assert summary.steps == pytest.approx((1.2e-9, 0.8e-9), rel=1e-6, abs=0)
        assert summary.fluence == pytest.approx(found.frames.sum((1, 2)).mean() / 0.96e-18)

    def test_one_given_step_overrules_both_of_the_file(self):
        header = Header().stating(step=2e-9, slow_step=3e-9)
        assert geometry_of(header)[0].to_user() == {"step": "3nm,2nm"}
        assert geometry_of(header, step="1nm")[0].steps == (1e-9, 1e-9)

    @pytest.mark.parametrize("step", ["3nm,4nm", "3 nm x 4 nm", "3e-9m 4nm", ("3nm", "40A")])
    def test_spellings(self, step):
        assert geometry_of(step=step)[0].to_user() == {"step": "3nm,4nm"}


@given(st.tuples(*[st.floats(1e-3, 1e3)] * 2), st.tuples(*[st.none() | st.integers(-99, 99)] * 4))
def test_saved_values_read_back_exactly(steps, bounds):
    region = slice(*bounds[:2]), slice(*bounds[2:])
    first = Settings.from_user(step=[f"{step}nm" for step in steps], region=region)
    again = Settings.from_user(**first.to_user())
    assert (again.geometry, again.region) == (first.geometry, first.region)


def test_a_checkpoint_knows_the_new_settings():
    def known(**keywords):
        return Settings.from_user(**{"step": "3nm,4nm"} | keywords).to_user()

    assert settings_differences(known(), known(step="30A,0.004um")) == []
    for name, value in {"step": "4nm", "region": "1:,:", "mask_marks": "bad"}.items():
        (line,) = settings_differences(known(), known(**{name: value}))
        assert line.startswith(name)


class TestCamera:
    @pytest.mark.parametrize(
        ("header", "keywords"),
        [
            (None, {"camera_length": "2m", "pixel_pitch": "50um"}),
            (None, {"camera_length": "2m", "pixel_pitch": "50um", "detector_pixel": "25urad"}),
            (Header().stating(pixel_pitch=50e-6), {"camera_length": "2m"}),
            (Header(detector_distance=2.0), {"pixel_pitch": "50um"}),
            (Header(detector_distance=1.0).stating(detector_pixel=50e-6), {"camera_length": "2m"}),
            (Header().stating(pixel_pitch=50e-6, camera_length=2.0), {}),
        ],
    )
    def test_gives_the_detector_pixel(self, header, keywords):
        assert geometry_of(header, **keywords)[0].detector_pixel == pytest.approx(25e-6)

    def test_half_of_it_or_a_clash_is_refused(self):
        with pytest.raises(InputError, match="--pixel-pitch 55um"):
            geometry_of(camera_length="2m")
        with pytest.raises(InputError, match="spans 25urad, but --detector-pixel is 30urad"):
            geometry_of(camera_length="2m", pixel_pitch="50um", detector_pixel="30urad")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"energy": "300eV"}, "--energy 300keV"),
        ({"energy": "300MeV"}, "--energy 300keV"),
        ({"energy": "8keV"}, "Add --xray"),
        ({"energy": "300keV", "xray": True}, "--no-xray"),
        ({"header": Header().stating(energy_ev=200.0, xray=False)}, "file's energy of 200eV"),
    ],
)
def test_an_implausible_energy_is_questioned(keywords, words):
    assert words in geometry_of(**keywords)[1]


@pytest.mark.parametrize(
    ("energy", "xray"), [("30kV", None), ("1MeV", None), ("5keV", False), ("92eV", True)]
)
def test_a_plausible_one_is_not(energy, xray):
    assert not geometry_of(energy=energy, xray=xray)[1]


def test_optics_that_contradict_the_disc_are_named_before_a_refusal(prepared):
    unknown = dict.fromkeys(("rotation", "transpose", "defocus"))
    blank = simulate(specimen="empty", scan_shape=(6, 6), frame_size=32).frames
    with pytest.raises(InputError) as refusal:
        prepared(blank, **unknown, semiangle="1.034mrad", detector_pixel="1323urad")
    assert "give --detector-pixel 13" in " ".join(
        each.message for each in carried(refusal.value) if each.level != "note"
    )


@pytest.mark.parametrize(
    "absurd",
    [
        {"probe_modes": 100_000},
        {"slices": 100_000, "thickness": "20nm"},
        {"detector_blur": 1e6},
        {"semiangle": "1.03rad"},
        {"detector_pixel": "132mrad"},
        {"camera_length": "0.4mm", "pixel_pitch": "55um", "detector_pixel": None},
        {"workers": 100_000},
        {"bin": 100_000},
        {"every": 100_000},
        {"flyback": 100_000},
        {"scan_shape": "100000x100000"},
        {"step": "3mm"},
        {"step": "3mm", "detector_pixel": None},
    ],
    ids=str,
)
def test_an_absurd_value_is_blamed_before_a_frame_is_read(prepared, monkeypatch, absurd):
    monkeypatch.delattr(ArrayFrames, "_fill")
    with pytest.raises(InputError, match=next(iter(absurd)).replace("_", "[-_]")):
        prepared(**absurd)
