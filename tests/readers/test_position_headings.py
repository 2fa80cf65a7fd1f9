import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers.scan_files import said

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import read_positions

YX = np.indices((2, 3)).reshape(2, -1).T * [3.125, 2.5]


def read(folder, heading, row, values=YX):
    """`row` takes y and x, the counters i and n = i + 1, and a time t."""
    rows = (
        row.format(y=y, x=x, i=i, n=i + 1, t=round(0.37 * i**2, 2))
        for i, (y, x) in enumerate(values)
    )
    path = folder / "table.csv"
    path.write_text("\n".join([heading, *rows]), encoding="utf-8")
    return read_positions(path, len(values))


@given(
    name=st.sampled_from(
        ["@", "Beam@", "beam@", "d@", "pos_@", "@pos", "Stage @", "Piezo @", "@ position", "ss@"]
    ),
    case=st.sampled_from([str, str.upper]),
    unit=st.sampled_from([("", None), (" [µm]", 1e-6), ("/nm", 1e-9), ("_pm", 1e-12), (" (m)", 1)]),
    others=st.lists(st.sampled_from(["frame", "z", "time", "intensity"]), unique=True),
    delimiter=st.sampled_from([",", ";", "\t", " ", "   "]),
    style=st.sampled_from(["{}", '"{}"']),
    index=st.sampled_from(["none", "pandas", "R", "savetxt"]),
    data=st.data(),
)
def test_columns_are_found_in_any_order_and_spelling(
    tmp_path_factory, name, case, unit, others, delimiter, style, index, data
):
    cells = {case(name.replace("@", axis)) + unit[0]: f"{{{axis}}}" for axis in "xy"}
    cells |= {other: {"frame": "{n}", "z": "0"}.get(other, "{t}") for other in others}
    order = data.draw(st.permutations(list(cells)))
    heading = delimiter.join(map(style.format, order))
    row = delimiter.join(cells[column] for column in order)
    heading = {"pandas": delimiter, "savetxt": "# "}.get(index, "") + heading
    row = {"pandas": "{i}" + delimiter, "R": '"{n}"' + delimiter}.get(index, "") + row
    table = read(tmp_path_factory.mktemp("table"), heading, row)
    np.testing.assert_array_equal(table.values, YX)
    assert table.unit == unit[1]


@pytest.mark.parametrize(
    ("heading", "row", "unit"),
    [
        ("#\tx\ty", "{n}\t{x}\t{y}", None),
        ("# x y", "{n} {x} {y}", None),
        ("# x y", "{x} {y} 0", None),
        ("Frame #,x,y", "{n},{x},{y}", None),
        ('"V1" "V2"', '"{n}" {y} {x}', None),
        ('"x..nm." "y..nm."', '"p{n}" {x} {y}', 1e-9),
        ("       x    y\nframe", "{i}  {x}  {y}", None),
        ("sep=;\nx;y;;", "{x};{y};;", None),
        ("py px", "{y} {x}", None),
        ("x (uM),y (uM)", "{x},{y}", 1e-6),
        ("x,y,dx (nm),dy (nm)", "{x},{y},{t},{t}", None),
        ("x (px),y (px),x (nm),y (nm)", "{t},{t},{x},{y}", 1e-9),
        ("frame,a,b,time", "{n},{y},{x},{t}", None),
        ("", "{y} {x} {n}", None),
        ("# Probe positions (x, y) in nm", "{x} {y}", 1e-9),
        ("# Probe positions (x, y) in nm\nx,time,y", "{x},{t},{y}", 1e-9),
        ("x y\n(nm) (nm)", "{n} {x} {y}", 1e-9),
        ("# x is fast, y is slow", "{y},{x}", None),
        ("# x step 3 nm, y step 3 nm", "{y},{x}", None),
        ("# defocus (nm), thickness (nm)", "{y},{x}", None),
        ("x,y\n# rows and columns", "{x},{y}", None),
        ("x,y\nnm,nm\nfloat,float", "{x},{y}", 1e-9),
        ("x,y,m", "{x},{y},{t}", None),
        ("x y a", "{x} {y} {t}", None),
        ("x 1,y 1", "{x},{y}", None),
        ("x (row),y (col)", "{x},{y}", None),
        ("# fast axis: x", "{y} {x}", None),
        ("Sample Y", "{y},{x}", None),
        ("X-ray scan", "{y} {x}", None),
        ("x,y,z (um)", "{x},{y},3", None),
        ("x,y\n# defocus,nm", "{x},{y}", None),
        ("x (10 nm),y (10 nm)", "{x},{y}", None),
    ],
)
def test_headings(tmp_path, heading, row, unit):
    table = read(tmp_path, heading, row)
    np.testing.assert_array_equal(table.values, YX)
    assert table.unit == unit


@pytest.mark.parametrize("values", [YX, (8 * YX).astype(int)])
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("0,1", "{y},{x}"),
        (",0,1", "{i},{y},{x}"),
        ("   0   1", "{i}  {y}  {x}"),
        ("0\t1\t2", "{y}\t{x}\t0"),
    ],
)
def test_the_numbers_with_which_pandas_heads_columns(tmp_path, heading, row, values):
    np.testing.assert_array_equal(read(tmp_path, heading, row, values).values, values)


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("", [(0, 1), (0, 2), (1, 1), (1, 2)]),
        ("", [(0, 0), (0, 1), (0, 2)]),
        ("y,x", [(0.5, 0), (0.7, 1), (0.9, 2)]),
    ],
)
def test_whole_pixels_are_neither_a_heading_nor_a_counter(tmp_path, heading, values):
    np.testing.assert_array_equal(read(tmp_path, heading, "{y},{x}", values).values, values)


@pytest.mark.parametrize(
    ("comment", "unit"),
    [
        ("Units = um", 1e-6),
        ("position_unit: nm", 1e-9),
        ("Scan positions [A]", 1e-10),
        ("positions of scan 4 in pixels", "px"),
        ("wavelength in pm; coordinates are in nm", 1e-9),
        ("Scan 4, units: nm", 1e-9),
        ("Probe position in nm, 6 points", 1e-9),
        ("defocus units: nm", None),
        ("Units: nm (defocus)", None),
        ("units of defocus in nm", None),
        ("pixel size x in nm", None),
        ("z positions in um", None),
        ("stage position (mm): 1.2", None),
        ("positions in a spiral", None),
        ("positions in units of 10 nm", None),
    ],
)
def test_only_a_comment_about_the_positions_gives_their_unit(tmp_path, comment, unit):
    assert read(tmp_path, f"# {comment}\nx,y", "{x},{y}").unit == unit


@pytest.mark.parametrize("heading", ["x [um],y [nm]", "x,y\num,nm", "# x in um, y in nm\nx,y"])
def test_each_axis_has_its_own_unit(tmp_path, heading):
    table = read(tmp_path, heading, "{x},{y}")
    np.testing.assert_allclose(table.values * table.unit, YX * [1e-9, 1e-6])


@pytest.mark.parametrize(
    ("heading", "row", "cause"),
    [
        ("frame,x (nm)", "{n},{x}", "none for y"),
        (",y", "{i},{y}", "none for x"),
        ("frame,x,z", "{n},{x},0", "none for y"),
        ("", "{n} {x}", "Column 1 .* counts the rows"),
        ("a,b", "{x},{i}", "Column 2 .* counts the rows"),
        ("time,position", "{t},{x}", "1 column"),
        ("", "{y},{x},{t}", "3 columns"),
        ("x,y", "{t},{x},{y}", "3 columns"),
        ("x_set,y_set,x_read,y_read", "{x},{y},{x},{y}", "several columns"),
    ],
)
def test_what_leaves_the_columns_in_doubt_is_refused(tmp_path, heading, row, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, heading, row)


@pytest.mark.parametrize("heading", ["xx,yy", "h,v", "u,v", "horz,vert", "horiz (um),vert (um)"])
def test_other_names_of_the_axes(tmp_path, heading):
    named = read(tmp_path, heading, "{x},{y}").values
    assert np.array_equal(named, read(tmp_path, "y,x", "{y},{x}").values)


def test_a_note_names_the_columns(tmp_path):
    (note,) = said(read(tmp_path, "n,BeamX,BeamY", "{n},{x},{y}"), "note")
    assert "column 3 ('BeamY')" in note and "for y, and column 2 ('BeamX') for x" in note
    (note,) = said(read(tmp_path, "", "{n},{y},{x}"), "note")
    assert "column 2 for y, and column 3 for x" in note


@given(st.text('0011..,,;  \t\n\n\n"#-xyz()nm', max_size=40), st.sampled_from(["", "\n1,2\n3,5"]))
def test_any_text_is_read_or_refused(tmp_path_factory, text, rows):
    try:
        values = read(tmp_path_factory.mktemp("table"), text + rows, "", []).values
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert values.shape[1] == 2 and np.isfinite(values).all()
