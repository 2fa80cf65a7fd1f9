"""Less than one scan, and more than one, given as a scan."""

import os
from functools import cache

import numpy as np
import pytest
from readers.scan_files import disc_cube, write_arina, write_empad_raw, write_merlin

from ptypy_lorepie import InputError, reconstruct, simulate
from ptypy_lorepie.cleaning.layout import recorded_part
from ptypy_lorepie.findings import codes
from ptypy_lorepie.preparation.steps import layout_of
from ptypy_lorepie.readers import open_frames, why_unfinished
from ptypy_lorepie.settings import Settings

CUBE = disc_cube((8, 6))
STACK = CUBE.reshape(-1, 24, 32)
QUICK = {"method": "epie", "iterations": 1, "workers": 1, "progress": False}


@cache
def scan(side=8, seed=0):
    return simulate(
        scan_shape=(side, side), frame_size=64, step="3.125nm", fluence="100e/A2", seed=seed
    )


def laid_out(data, **settings):
    findings = []
    with open_frames(data) as source:
        layout = layout_of(source, Settings.from_user(**settings), findings)
        layout = recorded_part(source, layout, findings)
        return source.read(layout.stored), codes(findings)


@pytest.mark.filterwarnings("ignore")
def test_a_stopped_scan_gives_the_image_of_its_whole_rows():
    frames = scan().frames.copy()
    frames[5, 3:] = frames[6:] = 0
    stopped, rows = (reconstruct(each, **scan().settings, **QUICK) for each in (frames, frames[:5]))
    np.testing.assert_array_equal(stopped.phase, rows.phase)
    assert codes(stopped.findings) - codes(rows.findings) == {"scan_stopped"}


@pytest.mark.parametrize("fill", [0, 65535, np.nan])
@pytest.mark.parametrize(("written", "kept"), [(18, 18), (19, 18), (23, 18), (43, 48)])
def test_whatever_fills_the_unwritten_frames(fill, written, kept):
    stack = STACK.astype(float)
    stack[written:] = fill
    frames, said = laid_out(stack, scan_shape=(8, 6))
    np.testing.assert_array_equal(frames, stack[:kept])
    assert ("scan_stopped" in said) == (kept < 48)


def test_a_short_stack_is_read_only_at_the_users_word():
    with pytest.raises(InputError, match=r"--region 0:3,:"):
        laid_out(STACK[:20], scan_shape=(8, 6), region="0:2,0:2")
    frames, _ = laid_out(STACK[:20], scan_shape=(8, 6), region="0:3,:")
    np.testing.assert_array_equal(frames, STACK[:18])


def stopped_merlin(folder, count):
    header = {"Frames in Acquisition": 48, "ScanX": 6, "ScanY": 8}
    return write_merlin(folder / "a.mib", STACK[:count], hdr=header), STACK


def stopped_empad(folder, count):
    stack = disc_cube((48,), (128, 128))
    return write_empad_raw(folder / "scan_x6_y8.raw", stack[:count]), stack


def stopped_dectris(folder, count):
    master = write_arina(folder / "a_master.h5", STACK, 12, scan={"NumPixelsX": 6, "NumPixelsY": 8})
    linking_all = master.read_bytes()
    for part in folder.glob("*_data_*"):
        part.unlink()
    write_arina(master, STACK[:count], 12).write_bytes(linking_all)
    return master, STACK


@pytest.mark.parametrize("write", [stopped_merlin, stopped_empad, stopped_dectris])
def test_a_detectors_file_that_ends_early_is_read_once_it_has_rested(tmp_path, write):
    def rest():
        for file in tmp_path.iterdir():
            os.utime(file, (0, 0))

    path, stack = write(tmp_path, 20)
    with pytest.raises(InputError, match=r"wait until .*If the scan was stopped"):
        open_frames(path)
    rest()
    frames, said = laid_out(path)
    np.testing.assert_array_equal(frames, stack[:18])
    assert said == {"scan_stopped"} and why_unfinished(path)

    write(tmp_path, 40)  # So many could have been lost, one in each row.
    rest()
    with pytest.raises(InputError, match="truncated"):
        open_frames(path)


def save_all(folder, arrays):
    for number, array in enumerate(arrays):
        np.save(folder / f"part_{number}.npy", array)
    return folder


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(8, 8, 64, 64), (64, 64, 64)])
def test_a_folder_of_whole_scans_is_not_sound(tmp_path, shape):
    save_all(tmp_path, [scan(seed=seed).frames.reshape(shape) for seed in range(4)])
    result = reconstruct(tmp_path, **scan().settings, **QUICK)
    (finding,) = (each for each in result.findings if each.code == "whole_scans_joined")
    assert "lorepie batch" in finding.message and result.sound is False
    (tmp_path / "part_3.npy").unlink()
    with pytest.raises(InputError, match="lorepie batch"):
        laid_out(tmp_path)


@pytest.mark.parametrize("shape", [(4, 4, 16), (4, 64), (16, 16), (2, 128)])
def test_a_scan_that_is_split_by_rows_is_one_scan(tmp_path, shape):
    whole = scan(16).frames
    frames, said = laid_out(save_all(tmp_path, whole.reshape(*shape, 64, 64)))
    np.testing.assert_array_equal(frames, whole.reshape(-1, 64, 64))
    assert "whole_scans_joined" not in said
