"""The geometry that a NeXus file states is applied, as its definition has it, or named."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readers.scan_files import said
from readers.test_beamline_files import CUBE, POSITIONS, STACK, YX, header_of

SAMPLE, DETECTOR = "entry/sample/", "entry/instrument/detector/"
ENTRY = {
    "entry/definition": "NXcxi_ptycho",
    "entry/data/data": STACK,
    DETECTOR + "x_pixel_size": (50, "um"),
}
PLOTTED = {"entry/data/y": (POSITIONS[:, 0], "m"), "entry/data/x": (POSITIONS[:, 1], "m")}
X, Y, Z = np.eye(3)


def motor(part, name, values, unit, vector, base=".", **more):
    path = f"{part}transformations/{name}"
    kind = "rotation" if unit == "deg" else "translation"
    stated = {"vector": vector, "depends_on": base, "transformation_type": kind} | more
    return {path: (values, unit)} | {f"{path}@{key}": each for key, each in stated.items()}


def module(base):
    fields = {}
    for key, vector in (("slow", -Y), ("fast", -X)):
        path = f"{DETECTOR}module/{key}_pixel_direction"
        fields |= {path: (50, "um"), f"{path}@vector": vector, f"{path}@depends_on": base}
    return fields


def matrix(axis, degrees=0.0, shift=0.0, offset=(0, 0, 0)):
    """The definition's 4 x 4 matrix, for a turn about or a shift along one of the three axes."""
    result, (a, b), turn = np.eye(4), ((axis + 1) % 3, (axis + 2) % 3), np.radians(degrees)
    result[[a, a, b, b], [a, b, a, b]] = np.cos(turn), -np.sin(turn), np.sin(turn), np.cos(turn)
    result[:3, 3] = shift * np.eye(3)[axis] + offset
    return result


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.permutations(["x", "y", "tilt", "spin"]), *[st.integers(-70, 70)] * 3)
def test_any_stage_moves_as_the_product_of_its_matrices(tmp_path_factory, order, tilt, spin, roll):
    links = {
        "x": (POSITIONS[:, 1] * 1e9, "nm", X),
        "y": (POSITIONS[:, 0] * 1e3, "mm", Y),
        "tilt": (tilt, "deg", Y),
        "spin": (spin, "deg", Z),
    }
    fields = ENTRY | {SAMPLE + "depends_on": f"transformations/{order[0]}"}
    for name, base in zip(order, [*order[1:], "."], strict=True):
        fields |= motor(SAMPLE, name, *links[name], base)
    fields |= motor(SAMPLE, "x_end", *links["x"]) | motor(DETECTOR, "roll", roll, "deg", Z)
    header = header_of(
        tmp_path_factory.mktemp("nexus") / "a.nxs", fields | module("../transformations/roll")
    )
    down, across = (matrix(2, roll)[:3, :3] @ -axis for axis in (Y, X))
    for (y, x), position in zip(POSITIONS, header.positions, strict=True):
        each = {"x": matrix(0, shift=x), "y": matrix(1, shift=y)}
        each |= {"tilt": matrix(1, tilt), "spin": matrix(2, spin)}
        sample = np.linalg.multi_dot([each[name] for name in order[::-1]])[:3, 3]
        np.testing.assert_allclose(position, [-sample @ down, -sample @ across], atol=1e-15)
    assert not said(header, "warning")


def test_the_distance_is_that_between_the_two_chains(tmp_path):
    fields = (
        motor(DETECTOR, "table", 250, "cm", Z)
        | motor(DETECTOR, "flip", 180, "deg", Y, "table", offset=[0, 0, 100], offset_units="mm")
        | motor(DETECTOR, "stage", 0.5, "m", Z, f"/{DETECTOR}transformations/flip")
        | motor(DETECTOR, "spare", 7, "m", Z)
        | module(f"/{DETECTOR}transformations/stage")
        | motor(SAMPLE, "z", 0.1, "m", Z)
        | {SAMPLE + "depends_on": "transformations/z"}
    )
    header = header_of(tmp_path / "a.nxs", ENTRY | fields)
    assert header.detector_distance == pytest.approx(2.5 + 0.1 - 0.5 - 0.1)
    assert not said(header, "warning")


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        (motor(DETECTOR, "roll", 90, "deg", Z), "roll turns the detector by 90"),
        (motor(DETECTOR, "roll", 90, "deg", Z) | module("."), "roll turns the detector by 90"),
        (motor(DETECTOR, "arm", 30, "deg", Y) | module("../transformations/arm"), "tilted.*/arm"),
        (motor(DETECTOR, "slide", np.arange(30), "mm", X), "slide moves the detector"),
        (motor(DETECTOR, "z", 1, "m", Z, "gone"), "depends_on gone"),
        (motor(DETECTOR, "a", 1, "m", Z, "b") | motor(DETECTOR, "b", 1, "m", Z, "a"), "depends_on"),
        (motor(SAMPLE, "theta", 60, "deg", Y), "theta turns the sample by 60"),
        (motor(SAMPLE, "theta", np.arange(30), "deg", Y), "theta changes from frame to frame"),
        ({SAMPLE + "rotation_angle": (np.arange(30), "deg")}, "rotation_angle changes"),
        ({DETECTOR + "polar_angle": (25, "deg")}, "polar_angle"),
        ({DETECTOR + "geometry/orientation/value": [0, 1, 0, -1, 0, 0]}, "orientation"),
        (module(".") | {DETECTOR + "module_2/data_origin": [12, 0]}, "module_2"),
        ({"entry/data/data@axes": "translation:x:y"}, "axes as x, y"),
        ({"entry/data/data_offset": -100}, "offset or scaling_factor"),
        (
            motor(DETECTOR, "z", 1, "m", Z)
            | {DETECTOR + "depends_on": "transformations/z", DETECTOR + "distance": (2, "m")},
            "1 m by its transformations",
        ),
    ],
)
def test_what_is_not_applied_is_named(tmp_path, fields, named):
    header = header_of(tmp_path / "a.nxs", ENTRY | PLOTTED | fields)
    (warning,) = said(header, "warning")
    assert re.search(named, warning)
    np.testing.assert_allclose(header.positions, POSITIONS, atol=1e-6 * ("tilted" in named))


def test_a_motor_that_does_not_fit_the_frames_is_named(tmp_path):
    fields = motor(SAMPLE, "x", np.arange(31), "nm", X) | motor(SAMPLE, "y", np.arange(30), "nm", Y)
    header = header_of(tmp_path / "a.nxs", ENTRY | fields)
    assert header.positions is None and "/x is 31 for 30 frames" in said(header, "warning")[0]


@pytest.mark.parametrize("definition", ["NXcxi_ptycho", "NXem"])
def test_an_encoders_counts_are_scaled(tmp_path, definition):
    fields = {"entry/definition": definition, "entry/data/data": CUBE}
    fields["entry/data@axes"] = ["y", "x", ".", "."]
    for name, places in (("y", YX[0, :, 0]), ("x", YX[1, 0])):
        fields[f"entry/data/{name}"] = (np.rint(places * 1e9 / 4).astype(int) + 7, "nm")
        fields |= {f"entry/data/{name}_scaling_factor": 4.0, f"entry/data/{name}_offset": -7}
    header = header_of(tmp_path / "a.nxs", fields)
    assert np.multiply(header.geometry.steps, 1e9) == pytest.approx((200, 300))
    if header.positions is not None:
        np.testing.assert_allclose(header.positions, POSITIONS, atol=1e-15)


@pytest.mark.parametrize("default", [[".", "2", ".", "."], [0, 2, 0, 0], [".", "c", ".", "."]])
def test_the_default_channel_by_its_index_or_label(tmp_path, default):
    fields = {"plot/data": np.stack([STACK] * 3, 1), "plot/channel": ["a", "b", "c"]}
    fields |= {"plot@axes": [".", "channel", ".", "."], "plot@default_slice": default}
    assert "channel c," in said(header_of(tmp_path / "a.h5", fields), "note")[0]


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"metadata/scan_rotation": 12.5}, "scan_rotation of 12.5"),
        ({"calibration@QR_flip": True}, "QR_flip"),
        ({"defocus": (-80, "nm")}, "defocus of -80"),
        ({"/@axes": ["y", ".", ".", "."], "y": (-np.arange(5), "nm")}, "backward"),
    ],
)
def test_a_sign_that_is_never_read_is_named(tmp_path, fields, named):
    (note,) = said(header_of(tmp_path / "a.h5", {"data": CUBE} | fields), "note")
    assert named in note
