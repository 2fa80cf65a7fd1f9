import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import ptypy_lorepie
from ptypy_lorepie import DivergenceError, InputError, Result, load_result, physics
from ptypy_lorepie.output import overview, tiff, upright
from ptypy_lorepie.output.field import scanned_field
from ptypy_lorepie.output.result import HalfSets


def made_up(centres_px, obj=None, **fields):
    return Result(
        obj=np.ones((80, 80), np.complex64) if obj is None else obj,
        probe=np.ones((1, 16, 16), np.complex64),
        positions=np.array(centres_px, float) * 0.5e-9,
        pixel_size=0.5e-9,
        origin=np.zeros(2),
        **fields,
    )


def test_the_layout_is_ptypys(saved, simulation):
    with h5py.File(saved.path) as file:
        ((name, storage),) = file["content/obj"].items()
        assert storage["data"].dtype == np.complex64 and storage["data"].ndim == 3
        np.testing.assert_allclose(storage["_psize"], [simulation.pixel_size] * 2)
        np.testing.assert_allclose(
            file["content/positions"][name], simulation.positions, atol=1e-15
        )
        assert file["lorepie/format_version"][()] == 3


def test_everything_comes_back(saved):
    before, after = saved.result, load_result(saved.path)
    for name in ("obj", "probe", "positions", "origin", "errors"):
        assert np.array_equal(getattr(after, name), getattr(before, name))
    for name in ("pixel_size", "settings", "geometry", "origins", "report", "notes", "provenance"):
        assert getattr(after, name) == getattr(before, name)
    assert after.provenance["versions"]["ptypy-lorepie"] == ptypy_lorepie.__version__
    assert after.provenance["versions"]["numpy"] == np.__version__
    assert (after.settings["object_step"], after.origins["energy"]) == ("auto", "given")


def test_files_that_are_no_readable_result_are_refused(saved, tmp_path):
    path = Path(shutil.copy(saved.path, tmp_path))
    with h5py.File(path, "r+") as file:
        file["lorepie/format_version"][()] = 4
    with pytest.raises(InputError, match=r"format version 4.*up to 3"):
        load_result(path)
    path.write_bytes(saved.path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cannot be read"):
        load_result(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="no object and probe"):
        load_result(path)


def test_nan_is_never_saved(saved, tmp_path):
    spoilt = saved.result.obj.copy()
    spoilt[0, 0] = np.nan
    with pytest.raises(DivergenceError, match="NaN"):
        replace(saved.result, obj=spoilt).save(tmp_path / "out.ptyr")
    assert not any(tmp_path.iterdir())


def test_the_tiff_is_the_calibrated_phase(saved, simulation):
    path = saved.path.with_name("out_phase.tif")
    assert tifffile.imread(path).dtype == np.float32
    assert np.array_equal(tifffile.imread(path), saved.result.phase)
    reader = pytest.importorskip("rsciio.tiff", reason="RosettaSciIO is not installed")
    for axis in reader.file_reader(path)[0]["axes"]:
        assert (axis["scale"], axis["units"]) == (pytest.approx(simulation.pixel_size * 1e6), "µm")


def test_the_phase_is_cropped_and_free_of_the_global_phase():
    rows = np.arange(80)[:, None] * np.ones(80)
    obj = 0.5 * np.exp(1j * (np.pi + 0.01 * rows)).astype(np.complex64)
    result = made_up([(10, 20), (10, 60), (30, 20), (30, 60)], obj)
    np.testing.assert_allclose(result.phase, 0.01 * (rows[10:31, 20:61] - 20), atol=1e-5)
    np.testing.assert_allclose(result.amplitude, 0.5, atol=1e-6)


@pytest.mark.parametrize("centres", [[(40, 40)], [(40, 10), (40, 70)], [(10, 10), (70, 70)]])
def test_a_point_or_a_line_still_has_a_picture(centres):
    assert min(made_up(centres).phase.shape) >= 16


@given(st.floats(-np.pi, np.pi), st.booleans())
def test_a_turned_raster_is_drawn_upright(rotation, transpose):
    axes = physics.raster_positions(np.eye(2), 1.0, rotation, transpose)
    centres = 40 + np.array([(0, 0), (0, 30), (15, 0), (15, 30)]) @ axes
    along_fast = (np.moveaxis(np.indices((80, 80)), 0, -1) - 40) @ axes[1]
    field = scanned_field(np.exp(0.02j * along_fast), centres, np.ones((1, 16, 16)))
    wave, inside = upright.upright(field, axes)
    assert inside.all() and wave.shape[0] in (15, 16) and wave.shape[1] in (30, 31)
    np.testing.assert_allclose(np.diff(np.angle(wave[3:-3, 3:-3]), axis=1), 0.02, atol=2e-3)


def texts_of(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def drawn(figure, panel):
    """The grey levels of a panel."""
    agg = FigureCanvasAgg(figure)
    agg.draw()
    grey = np.asarray(agg.buffer_rgba())[..., 1]
    (axes,) = (each for each in figure.axes if each.get_label() == panel)
    left, bottom, right, top = np.round(axes.get_window_extent().extents).astype(int)
    return grey[len(grey) - top : len(grey) - bottom, left:right]


def test_the_scale_bar_has_the_length_that_it_states():
    figure = overview.draw(made_up([(0, 0), (0, 79), (79, 0), (79, 79)]))
    titles = {"Phase (rad)", "Amplitude", "Probe (hue: phase)", "Fourier error"}
    assert titles | {"10 nm"} <= set(texts_of(figure))
    phase = drawn(figure, "phase")
    # The image is 80 pixels of 0.5 nm wide, and the bar lies on a pale patch in its corner.
    corner = phase[-50:-10, phase.shape[1] * 3 // 4 - 18 : -10]
    assert (corner == 0).sum(axis=1).max() == pytest.approx(phase.shape[1] / 4, abs=2)


def test_data_without_a_scale_is_not_given_one(tmp_path):
    result = made_up([(0, 0), (0, 79), (79, 0)], geometry={"in_pixels": True})
    texts = texts_of(overview.draw(result))
    assert "20 px" in texts and not any("nm" in text for text in texts)
    (tmp_path / "a.tif").write_bytes(tiff.encode(result, result.phase))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("pixel", (1, 1))


def test_half_sets_and_odd_names_are_stored_and_drawn(saved, tmp_path):
    halves = HalfSets(np.array([0, 1e8, 2e8]), np.array([1, 0.6, 0.1]), np.full(3, 0.3), 6e-9)
    name = r"$\broken 試料$.h5"
    result = replace(saved.result, half_sets=halves, provenance={"data": name}, report={"a/b": 1.0})
    result.save(tmp_path / "out.ptyr")
    again = load_result(tmp_path / "out.ptyr")
    assert again.half_sets.resolution == 6e-9 and again.report == {"a/b": 1.0}
    assert np.array_equal(again.half_sets.correlation, halves.correlation)
    texts = texts_of(overview.draw(again))
    assert "Half sets: 6 nm" in texts and any(name in text for text in texts)
    with pytest.raises(InputError, match="exists"):
        result.save(tmp_path / "out.ptyr")


def thick_oxide(per_slice=(1.5, 2.9, 3.7, 2.2, 0.4), width_px=0.7):
    """Columns about a pixel wide, the slices' phase, and each slice with its own global phase."""
    y, x = (np.indices((80, 80)) + 0.2) % 7.3 - 3.65
    phases = np.multiply.outer(per_slice, np.exp(-(y**2 + x**2) / (2 * width_px**2)))
    phases += np.random.default_rng(0).normal(0, 0.05, phases.shape)
    slices = np.exp(1j * (phases + np.arange(len(phases))[:, None, None])).astype(np.complex64)
    corners = [(10, 20), (10, 60), (50, 20), (50, 60)]
    result = made_up(corners, slices.prod(axis=0), slices=slices, slice_thickness=2.4e-9)
    return result, phases[:, 10:51, 20:61]


@pytest.mark.parametrize(
    "columns", [(), ((2.4, 3.8, 4.8, 4.1, 2.9), 0.45), ((-4, 0, 4, 0, 4, 4), 2)]
)
def test_the_phase_of_slices_keeps_every_turn(columns):
    result, phases = thick_oxide(*columns)
    assert np.ptp(result.phase) > 2 * np.pi
    assert np.ptp(result.phase - phases.sum(axis=0)) < 1e-4
    assert abs(np.median(result.phase)) < np.pi


def test_slices_come_back_and_make_a_calibrated_stack(tmp_path):
    result, phases = thick_oxide()
    result.save(tmp_path / "out.ptyr")
    again = load_result(tmp_path / "out.ptyr")
    assert np.array_equal(again.slices, result.slices) and again.slice_thickness == 2.4e-9
    with h5py.File(tmp_path / "out.ptyr") as file:
        (storage,) = file["content/obj"].values()
        assert np.array_equal(storage["data"], result.obj[None])
    with tifffile.TiffFile(tmp_path / "out_slices.tif") as file:
        stack, header = file.asarray(), file.imagej_metadata
        assert file.pages[0].resolution == pytest.approx((2000, 2000))
    assert (header["slices"], header["unit"]) == (5, "micron")
    assert header["spacing"] == pytest.approx(0.0024)
    assert np.ptp(stack - phases, axis=(1, 2)).max() < 1e-4
    np.testing.assert_allclose(stack.sum(axis=0), tifffile.imread(tmp_path / "out_phase.tif"))


def with_halves(result):
    offsets = np.random.default_rng(1).normal(0, 0.1, (2, *result.obj.shape)).astype(np.float32)
    return replace(result, _half_offsets=offsets)


@pytest.mark.parametrize("thick", [False, True])
def test_the_unfiltered_and_the_half_phases_are_calibrated_like_the_phase(saved, tmp_path, thick):
    result = with_halves(thick_oxide()[0] if thick else saved.result)
    result.save(tmp_path / "out.ptyr")
    with tifffile.TiffFile(tmp_path / "out_phase.tif") as file:
        resolution, header = file.pages[0].resolution, file.imagej_metadata
    for name, image in (("unfiltered", result.unfiltered_phase), ("halves", result.half_phases)):
        with tifffile.TiffFile(tmp_path / f"out_{name}.tif") as file:
            assert np.array_equal(file.asarray(), image) and file.pages[0].resolution == resolution
            own = file.imagej_metadata
        assert all(own[key] == header[key] for key in ("unit", "xorigin", "yorigin"))
    assert own["frames"] == 2 and "spacing" not in own


def test_the_tiffs_origin_is_the_pixel_at_which_positions_are_zero(tmp_path):
    made_up([(10.5, 20), (30, 60), (30, 20)]).save(tmp_path / "out.ptyr")
    with tifffile.TiffFile(tmp_path / "out_phase.tif") as file:
        assert (file.imagej_metadata["yorigin"], file.imagej_metadata["xorigin"]) == (-10, -20)


@pytest.mark.parametrize("name", ["out_unfiltered.tif", "out_halves.tif"])
def test_the_halves_are_neither_overwritten_unasked_nor_left_stale(saved, tmp_path, name):
    result, path, other = with_halves(saved.result), tmp_path / "out.ptyr", tmp_path / name
    other.write_text("earlier")
    with pytest.raises(InputError, match=f"{name} exists"):
        result.save(path)
    with pytest.raises(InputError, match="replace the input"):
        replace(result, settings={"object": str(other)}).save(path, overwrite=True)
    with pytest.raises(DivergenceError):
        replace(result, _half_offsets=result._half_offsets * np.nan).save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [other] and other.read_text() == "earlier"
    saved.result.save(path, overwrite=True)
    assert not other.exists()


def test_a_stack_is_neither_overwritten_unasked_nor_left_stale(tmp_path):
    thick, stack = thick_oxide()[0], tmp_path / "out_slices.tif"
    stack.write_text("earlier")
    with pytest.raises(InputError, match=r"out_slices\.tif exists"):
        thick.save(tmp_path / "out.ptyr")
    with pytest.raises(DivergenceError):
        replace(thick, slices=thick.slices * np.nan).save(tmp_path / "out.ptyr", overwrite=True)
    assert stack.read_text() == "earlier"
    replace(thick, slices=None, slice_thickness=None).save(tmp_path / "out.ptyr", overwrite=True)
    assert not stack.exists() and load_result(tmp_path / "out.ptyr").slices is None


def test_the_section_has_the_first_slice_on_top():
    figure = overview.draw(thick_oxide((2, 0, 0))[0])
    section = drawn(figure, "section")
    middle = section[:, section.shape[1] // 2 - 200 : section.shape[1] // 2 + 200]
    top, *lower = np.ptp(middle[len(middle) // 6 :: len(middle) // 3], axis=1)
    assert top > 200 and max(lower) < 55
    assert "Section: depth (nm), rad in each of 3 slices" in texts_of(figure)


def test_the_users_own_style_neither_reaches_the_picture_nor_is_lost(saved, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "font.size": 30}):
        saved.result.save(tmp_path / "out.ptyr")
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "out.png").read_bytes() == saved.path.with_suffix(".png").read_bytes()


def test_matplotlib_loads_meanwhile_and_without_pyplot(python, saved):
    script = (
        "import sys; from ptypy_lorepie.output.canvas import load_meanwhile\n"
        "print('matplotlib' in sys.modules); load_meanwhile()\n"
        "from ptypy_lorepie import load_result; load_result(sys.argv[1]).save('out.ptyr')\n"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert python("-c", script, saved.path).communicate(timeout=120) == ("False\nFalse\n", "")


def test_a_name_may_start_with_a_tilde(lorepie, scan, tmp_path):
    (tmp_path / "~scan.npy").write_bytes(scan.path.read_bytes())
    (tmp_path / "~run.toml").write_text(f'data = "~scan.npy"\n{scan.toml}')
    assert lorepie("reconstruct", "--settings", "~run.toml", "-o", "~out.ptyr").status == 0
    assert len(load_result("~out.ptyr").errors) == 4
