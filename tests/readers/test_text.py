import pytest

from ptypy_lorepie import InputError
from ptypy_lorepie.reading import read_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("padding", ["", "\x1a", "\0" * 512], ids=["bare", "DOS", "zeros"])
@pytest.mark.parametrize(
    "text",
    [
        "bin = 2",
        "step=3Å\n",
        "1µm,2µm\n",
        "rotation = 30°",
        "x [Å]\ty [Å]\n1\t2\n",
        "energy = “300 keV”\ndefocus = –13µm\n",
        'data = "Größe é.h5"\n',
        pytest.param("1.25,2.5\n" * 40_000 + "# in µm\n", id="unit at the end"),
    ],
)
def test_text_is_the_same_however_it_is_saved(tmp_path, text, padding, encoding):
    (tmp_path / "file").write_bytes((text + padding).encode(encoding))
    assert read_text(tmp_path / "file") == text


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_empty_file_is_empty_text(tmp_path, encoding):
    (tmp_path / "file").write_bytes("".encode(encoding))
    assert read_text(tmp_path / "file") == ""


@pytest.mark.parametrize("encoding", ["utf-8", "cp932", "cp1251"])
def test_a_comment_in_another_script_does_no_harm(tmp_path, encoding):
    (tmp_path / "file").write_bytes("# образец\nstep = 3nm".encode(encoding))
    assert read_text(tmp_path / "file").endswith("\nstep = 3nm")


@pytest.mark.parametrize("content", [bytes(range(256)), b"1,2\n" * 500 + b"\0" + b"3,4\n"])
def test_other_bytes_are_refused(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match="is not a text file"):
        read_text(tmp_path / "file")
