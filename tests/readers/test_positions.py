import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from readers.scan_files import write_hdf5, write_matlab_73

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import read_positions

YX = np.array([[1.5, -2.25], [3.0, 1250.125], [-0.5, 6.0], [7.0, 8.5]])


def from_text(folder, text, encoding="utf-8"):
    path = folder / "posé 1.csv"
    path.write_bytes(text.encode(encoding))
    return read_positions(path)


def rows(template):
    return "".join(template.format(y=y, x=x, n=n) + "\n" for n, (y, x) in enumerate(YX, 1))


@given(
    values=st.lists(st.tuples(*[st.floats(-1e4, 1e4)] * 2), min_size=1, max_size=6),
    number=st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}", '"{!r}"']),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Scan 12 of 2024-03-01, résumé", "# 4 points", "sep=;"]),
    names=st.sampled_from([("x", "y"), ("X (µm)", "Y (µm)"), ("pos_x", "pos_y"), None]),
)
def test_tables_as_people_save_them(
    tmp_path_factory, values, number, marks, encoding, newline, title, names
):
    cells = [[number.format(value).replace(".", marks[1]) for value in row] for row in values]
    lines = [title, *(marks[0].join(row) for row in ([names] if names else []) + cells), ""]
    table = from_text(tmp_path_factory.mktemp("table"), newline.join(lines), encoding)
    np.testing.assert_array_equal(table.values, np.array(values)[:, :: -1 if names else 1])
    assert table.unit == (1e-6 if names and "µm" in names[0] else None)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("y_nm,x_nm\n" + rows("{y},{x}"), 1e-9),
        ("x [Å]\ty [Å]\n" + rows("{x}\t{y}"), 1e-10),
        ("# x / um, y / um\n" + rows("{x}  {y}"), 1e-6),
        ("X position (m) Y position (m)\n" + rows("{x} {y}"), 1.0),
        ("position x position y\n" + rows("{x} {y}"), None),
        ("xpos;ypos\nmm;mm\n" + rows("{x};{y};"), 1e-3),
        ("Positions in nm\nx,y\n" + rows("{x},{y}"), 1e-9),
        ("Step 3 nm\nx,y\n" + rows("{x},{y}"), None),
        ("Points,4\n" + rows("{y},{x}"), None),
        ('remark,"x\n(nm)",y\n' + rows('"two\nlines",{x},{y}'), 1e-9),
        ("Scan 5 of 2024\n" + rows("{y} {x}"), None),
        ("col (px),row (px)\n" + rows("{x},{y}"), "px"),
        (",x,y\n" + rows("{n},{x},{y}"), None),
        ("file,row,col,x,y,time\n" + rows("f{n}.tif,0,{n},{x},{y},12:00"), None),
        ("x,y\n" + rows("{x} nm,{y}nm"), 1e-9),
        ("a (nm),b (nm)\n" + rows("{y},{x}"), 1e-9),
        ("x,y\n" + rows("{x},{y}\n,") + "Total,4\nEnd of scan", None),
        (rows("{n} {y} {x} 0"), None),
        (rows("{y}, {x} # fine").replace("-", "−"), None),
        (rows('"{y}","{x}"').replace(".", ","), None),
        (rows("{y};{x:,}").translate(str.maketrans(".,", ",.")), None),
        (rows("{y:.6E} {x:.6E}").replace("E", "D"), None),
    ],
)
def test_headings_units_and_other_columns(tmp_path, text, unit):
    table = from_text(tmp_path, text)
    np.testing.assert_array_equal(table.values, YX)
    assert table.unit == unit


@pytest.mark.parametrize("stamp", ["2024-03-01 10:00:0{n}", "3/1/2024 10:0{n} AM", "1 Mar 2024"])
@pytest.mark.parametrize("mark", [",", ", ", ";", "\t"])
@pytest.mark.parametrize("order", ["x y time frame", "frame time y x", "x time y", "y x time"])
def test_time_stamps_with_blanks(tmp_path, stamp, mark, order):
    cells = {"x": "{x}", "y": "{y}", "time": stamp, "frame": "{n}"}
    text = mark.join(order.split()) + "\n" + rows(mark.join(map(cells.get, order.split())))
    np.testing.assert_array_equal(from_text(tmp_path, text).values, YX)


@pytest.mark.parametrize("part", ["xl/workbook.xml", "content.xml"])
def test_a_workbook_is_to_be_saved_as_csv(tmp_path, part):
    with zipfile.ZipFile(tmp_path / "table", "w") as book:
        book.writestr(part, "<workbook/>")
    with pytest.raises(InputError, match=r"workbook.*CSV"):
        read_positions(tmp_path / "table")


def test_a_long_table_takes_memory_in_proportion(tmp_path):
    values = np.random.default_rng(0).random((3000, 2)).round(4)
    np.savetxt(tmp_path / "table.csv", values, "%.8f", ",")
    from_text(tmp_path, "1,2\n3,5")  # Imports.
    tracemalloc.start()
    table, peak = read_positions(tmp_path / "table.csv"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(table.values, values)
    assert peak < 15 * (tmp_path / "table.csv").stat().st_size


def test_columns_in_two_units(tmp_path):
    table = from_text(tmp_path, "x (um),y (nm)\n2,3\n")
    np.testing.assert_allclose(table.values * table.unit, [[3e-9, 2e-6]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n3,\n5,6\n7,8\n", "line 3, column 2: a number is missing"),
        ("x,y\n1,2\n3,4\n5,6\n7", "line 5, column 2"),
        ("x,y\nnan,2\n3,4\n5,6\n", "line 2, column 1: 'nan'"),
        ("x,y\nnan,nan\n3,4\n5,6\n", "line 2"),
        ("1,2\n3,4\n5,6\nnan,nan\n", "line 4"),
        ("1,2\n3,4\noops\n5,6\n", "line 3, column 1: 'oops'"),
        ("1,5;2,5\n3.5;4,5\n", "line 2: '3.5'"),
        ("1,5,2,5\n3,5,4,25\n", "4 columns"),
        ("x,y\n1,5,2,5\n3,5,4,25\n", "4 columns"),
        ("x,y\n1,2\n3,5,4,5\n6,7\n", "line 3"),
        ("x,y\n1nm,2nm\n3um,4nm\n", "nm and um"),
        ("x (furlong),y (furlong)\n", "no rows"),
        ("0\t625\n1,250\t625\n", "decimals or thousands"),
        ("n/a,2\n3,4\n5,6\n", "line 1, column 1: 'n/a'"),
        ("x,y\n#DIV/0!,2\n3,4\n5,6\n", "line 2, column 1: '#DIV/0!'"),
        ("0;625\n1.250;625\n", "decimals or thousands"),
        ("1\n2\n3\n", "no rows"),
        ("1,2\n1e999,3\n", "infinite"),
    ],
)
def test_faulty_tables_are_refused_by_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    "stored",
    [
        YX.astype(">f4"),
        YX.T,
        YX[None],
        YX.reshape(2, 2, 2),
        np.c_[YX, np.zeros(4)],
        np.rec.fromarrays([YX[:, 1], YX[:, 0]], names="x,y"),
    ],
)
def test_npy_tables(tmp_path, stored):
    np.save(tmp_path / "positions.npy", stored)
    np.testing.assert_array_equal(read_positions(tmp_path / "positions.npy").values, YX)


def test_positions_among_other_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.ones((1, 4, 8, 8)), scan=YX[None], errors=np.ones((9, 2)))
    scipy.io.savemat(tmp_path / "a.mat", {"pos": YX, "other": 2 * YX})
    write_matlab_73(tmp_path / "b.mat", {"pos": YX})
    write_hdf5(tmp_path / "a.h5", {"motors/x_um": YX[:, 1], "motors/y_um": YX[:, 0]})
    write_hdf5(tmp_path / "a.ptyr", {"content/positions/S00": YX, "content/pos2": 2 * YX})
    units = {"a.npz": None, "a.mat": None, "b.mat": None, "a.h5": 1e-6, "a.ptyr": 1.0}
    for name, unit in units.items():
        table = read_positions(tmp_path / name)
        np.testing.assert_array_equal(table.values, YX)
        assert table.unit == unit
    np.testing.assert_array_equal(read_positions(f"{tmp_path}/a.mat:other").values, 2 * YX)
