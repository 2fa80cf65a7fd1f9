"""What a run has to say is data, and the same from both hosts."""

import ast
import re
from collections import Counter
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import load_result, reconstruct, simulate
from ptypy_lorepie.settings.schema import OPTIONS

PACKAGE = Path(ptypy_lorepie.__file__).parent


def codes(result):
    return [each.code for each in result.findings]


def shuffled(frames):
    stack = frames.reshape(-1, *frames.shape[2:])
    return np.random.default_rng(0).permutation(stack).reshape(frames.shape)


def test_a_sound_result_says_so_also_from_its_file(sound):
    result, stored = sound[0], load_result(sound[1])
    assert result.sound is True and stored.sound is True
    assert stored.findings == result.findings and codes(stored)[-1] == "verdict"
    assert stored.notes == tuple(each.message for each in stored.findings)
    assert stored.findings[-1].values["score"] == result.validation.score


def test_a_fault_makes_a_result_unsound(film, run, tmp_path):
    run(shuffled(film.frames), iterations=12, output=tmp_path / "out.ptyr")
    stored = load_result(tmp_path / "out.ptyr")
    (fault,) = (each for each in stored.findings if each.level == "fault")
    assert stored.sound is False and fault.code == "frames_unrelated"
    assert f"Warning: {fault.message}" in stored.notes and "scan_shape" in fault.remedy


def test_a_run_that_was_not_checked_is_neither(film, run):
    result = run(film.frames[:3, :4], iterations=3)
    assert result.sound is None and codes(result)[-1] == "unchecked"


def test_a_remedy_can_be_given_to_reconstruct(run):
    wrong = run(rotation="60deg", iterations=12)
    (found,) = (each for each in wrong.findings if each.code == "rotation_contradicted")
    assert wrong.sound is False and run(**found.remedy).sound is True


def test_a_warning_of_the_astigmatism_leaves_the_sign_to_be_checked():
    """The start object is the negative, which one sweep cannot undo."""
    scan = simulate(specimen="crystal", scan_shape=(24, 24), frame_size=48, defocus="12nm")
    how = {"method": "epie", "iterations": 1, "object_step": 0.001, "probe_step": 0}
    start = {"object": scan.obj.conj(), "astigmatism": "3nm", "astigmatism_angle": "0deg"}
    result = reconstruct(scan.frames, **scan.settings | how | start, workers=1, progress=False)
    assert any("the given astigmatism" in note for note in result.notes)
    assert any("likely the negative image" in note for note in result.notes)
    assert result.sound is False


@pytest.mark.parametrize(
    "changes", [{}, {"rotation": "60deg"}, {"probe_modes": 2}, {"shuffled": True}], ids=str
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_both_hosts_find_the_same(ptypy, film, run, tmp_path, changes):
    changes = dict(changes)
    frames = shuffled(film.frames) if changes.pop("shuffled", False) else film.frames
    scan = ptypy_lorepie.electron_scan(frames, **film.settings | changes)
    engine = {"name": "AdaptiveLoRePIE", "numiter": 12, "random_seed": 0}
    ptycho = import_module("xray").run(engine, scans=[scan])
    theirs = load_result(ptycho.save_run(str(tmp_path / "out.ptyr")))
    ours = run(frames, **changes, iterations=12)
    assert codes(theirs) == codes(ours) and theirs.sound is ours.sound
    assert [each.remedy for each in theirs.findings] == [each.remedy for each in ours.findings]
    assert not any("--" in note for note in theirs.notes)


def kinds():
    """Each function that words a finding."""
    for path in sorted((PACKAGE / "findings").glob("*.py")):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef) and node.decorator_list:
                first = node.decorator_list[0]
                if isinstance(first, ast.Call) and first.func.id in ("note", "warning", "fault"):
                    yield node


def test_each_code_has_one_meaning_and_names_real_settings():
    counts = Counter(node.name for node in kinds())
    assert len(counts) > 100 and max(counts.values()) == 1
    arguments = (each for node in kinds() for each in node.decorator_list[0].args)
    assert {each.value for each in arguments if isinstance(each, ast.Constant)} <= OPTIONS.keys()


@pytest.mark.parametrize(
    "folder",
    ["findings", "readers", "cleaning", "calibration", "preparation", "solver", "conclusion"],
)
def test_nothing_that_a_ptypy_script_meets_spells_a_flag(folder):
    flag = re.compile(f"--(no-)?({'|'.join(OPTIONS).replace('_', '-')})\\b")
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not flag.search(node.value), (path.name, node.value)
