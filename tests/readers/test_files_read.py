"""Every file behind an input is known, so that no output can replace it."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from ptypy_lorepie.readers import files_read, would_disturb


def names(path, dataset=None):
    return {file.name for file in files_read(path, dataset)}


def test_nested_links_virtual_sources_and_raw_storage(tmp_path):
    (tmp_path / "deep").mkdir()
    for name in ("deep/values.bin", "unrelated.h5"):
        (tmp_path / name).write_bytes(bytes(16))
    with h5py.File(tmp_path / "deep/source.h5", "w") as file:
        file.create_dataset("a", (4, 4), "u1", external=[("values.bin", 0, 16)])
        file["back"] = h5py.ExternalLink("../top.h5", "/")
    with h5py.File(tmp_path / "deep/middle.h5", "w") as file:
        layout = h5py.VirtualLayout((4, 4), "u1")
        layout[...] = h5py.VirtualSource("source.h5", "a", (4, 4))
        file.create_virtual_dataset("group/mask", layout)
    with h5py.File(tmp_path / "top.h5", "w") as file:
        file["aux/linked"] = h5py.ExternalLink("deep/middle.h5", "group")
        file["dead"] = h5py.ExternalLink("gone.h5", "data")
    expected = {"top.h5", "middle.h5", "source.h5", "values.bin"}
    assert names(f"{tmp_path}/top.h5:aux/linked/mask") == expected


@pytest.mark.parametrize(
    "group",
    [
        ("a.mib", "a.hdr"),
        ("a.emi", "a_1.ser", "a_2.ser"),
        ("a_000.tvips", "a_001.tvips"),
        ("a.rpl", "a.raw"),
        ("header.xml", "scan_x2_y2.raw"),
    ],
)
def test_companions_are_found_from_each_of_them(tmp_path, group):
    for name in (*group, "a.png", "b.hdr"):
        (tmp_path / name).write_text('<root><raw_file filename="scan_x2_y2.raw"/></root>')
    for name in group:
        assert names(tmp_path / name) == set(group)


def test_a_folder_gives_its_series_only(tmp_path):
    series = {f"f_{number}.npy" for number in range(5)}
    for name in (*series, "out.npy"):
        np.save(tmp_path / name, np.ones((4, 4)))
    assert names(tmp_path) == series
    assert names(tmp_path, "o*.npy") == {"out.npy"}
    assert would_disturb(tmp_path, None, [tmp_path / "f_9.npy"])
    assert not would_disturb(tmp_path, None, [tmp_path / "run.png", tmp_path.parent / "f_9.npy"])


def test_bad_files_raise_nothing(tmp_path):
    for name, content in {
        "a.h5": b"\x89HDF\r\n\x1a\n...",
        "a.xml": b"<",
        "a.tif": b"II*\0",
    }.items():
        (tmp_path / name).write_bytes(content)
        assert files_read(tmp_path / name) == [tmp_path / name]
    assert files_read(Path("no such\0file")) == []
