"""One estimate of the memory, and no finished image lost to a lack of it."""

import re
from dataclasses import replace

import numpy as np
import pytest

from ptypy_lorepie import InputError, conclusion, load_result, reconstruct
from ptypy_lorepie.output import overview, ptyr_writer
from ptypy_lorepie.parallel.memory import Room
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline import half_sets
from ptypy_lorepie.pipeline.budget import footprint_of
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

QUICK = {"iterations": 2, "workers": 1, "progress": False}


def run_out(*arguments):
    raise MemoryError


def codes(result):
    return [each.code for each in result.findings]


@pytest.mark.parametrize(
    ("owner", "name", "more", "is_checked"),
    [
        (conclusion, "error_bars", {}, True),
        (conclusion, "probe_findings", {"thickness": "2um", "slices": 2}, False),
        (half_sets, "measure_resolution", {"method": "epie", "half_sets": True}, True),
    ],
)
def test_the_image_does_without_what_finds_no_memory(
    simulation, monkeypatch, owner, name, more, is_checked
):
    settings = simulation.settings | QUICK | more
    whole = reconstruct(simulation.frames, **settings | {"half_sets": False})
    monkeypatch.setattr(owner, name, run_out)
    result = reconstruct(simulation.frames, **settings)
    assert np.array_equal(result.obj, whole.obj) and "left_out_for_memory" in codes(result)
    assert result.sound == (whole.sound if is_checked else None)
    assert codes(result)[-1] == (codes(whole)[-1] if is_checked else "unchecked")


def test_without_memory_for_the_pictures_the_result_is_written(
    lorepie, scan, saved, monkeypatch, tmp_path
):
    (tmp_path / "out.png").write_text("of an earlier result")
    monkeypatch.setattr(overview, "encode", run_out)
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr", "--overwrite")
    assert ran.status == 2 and "The result is in out.ptyr" in ran.err
    assert [path.name for path in tmp_path.iterdir()] == ["out.ptyr"]
    assert np.array_equal(load_result("out.ptyr").obj, saved.result.obj)


@pytest.mark.parametrize(("owner", "name"), [(Run, "result"), (ptyr_writer, "encode")])
def test_a_checkpoint_holds_the_image_before_anything_can_end_the_run(
    lorepie, scan, saved, monkeypatch, tmp_path, owner, name
):
    """The system's killer leaves no time to save one."""
    words = "reconstruct", *scan.arguments, "-o", "out.ptyr"
    monkeypatch.setattr(overview, "encode", lambda *_: b"")
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *_: (tmp_path / "out.checkpoint").stat() and run_out())
        ran = lorepie(*words)
    assert ran.status == 1 and "kept in out.checkpoint" in ran.err
    assert "Resuming after sweep 4" in lorepie(*words, "--resume").out
    assert np.array_equal(load_result("out.ptyr").obj, saved.result.obj)
    assert not (tmp_path / "out.checkpoint").exists()


def test_the_guard_asks_for_what_inspect_foresees(lorepie, scan, monkeypatch):
    words = *scan.arguments, "--method=adaptive", "--thickness=8um", "--slices=8", "--probe-modes=2"
    foreseen = int(re.search(r"Memory: about (\d+) MB", lorepie("inspect", *words).out)[1])
    monkeypatch.setattr(Room, "measure", lambda pool: Room((foreseen - 1) * 1e6, "a limit", 1))
    refusal = lorepie("reconstruct", *words, "-o", "out.ptyr").err
    assert f"needs {foreseen} MB" in refusal and "8 slices" in refusal


def test_the_survey_keeps_within_the_memory(simulation):
    settings, pool = Settings.from_user(**simulation.settings).for_method(), WorkerPool()
    experiment = prepare(simulation.frames, settings)
    thin = footprint_of(experiment, settings, pool, None)

    def within(size):
        return Run(experiment, settings, pool, room=Room(size, "a limit", 1))

    with pytest.raises(InputError, match="This job needs"):
        within(thin.peak - 1e3)
    tight = within(thin.peak + 1e3)
    assert not tight.method.may_look and "no_room_to_survey" in codes(tight.experiment)
    size = replace(thin, slices=12, modes=6).peak
    assert within(size).method.may_look and 3 <= within(size).method.most_slices <= 12
