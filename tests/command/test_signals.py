"""SIGUSR1 at any time, a hang-up, a closed log, and a SIGTERM that Python would drop."""

import ctypes
import os
import signal
import subprocess
import time

import pytest

from ptypy_lorepie import reconstruct, run_study
from ptypy_lorepie.output.checkpoint import read_checkpoint
from ptypy_lorepie.pipeline import checkpoints, signals
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.study.store import Store

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def notice_in(monkeypatch):
    """Send a signal as the first call of a function begins."""

    def arrange(owner, name, number=None):
        function = getattr(owner, name)

        def signalling(*arguments, **keywords):
            monkeypatch.setattr(owner, name, function)
            signal.raise_signal(number or signal.SIGUSR1)
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, signalling)

    return arrange


def test_a_notice_during_the_reading_waits_for_the_first_sweep(lorepie, scan, notice_in, tmp_path):
    notice_in(checkpoints, "prepare")
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr")
    assert ran.status == 128 + signal.SIGUSR1 and "Add --resume" in ran.err
    assert [path.name for path in tmp_path.iterdir()] == ["out.checkpoint"]
    assert len(read_checkpoint(tmp_path / "out.checkpoint").snapshot.errors) == 1


def test_python_stops_too_unless_the_program_has_a_handler(scan, notice_in, tmp_path):
    keywords = scan.keywords | {"output": tmp_path / "out.ptyr", "progress": False}
    notice_in(checkpoints, "prepare")
    with pytest.raises(SystemExit) as caught:
        reconstruct(scan.path, **keywords)
    assert caught.value.code == 128 + signal.SIGUSR1
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL

    seen = []
    notice_in(Run, "sweep")
    with signals.handled_by(lambda *_: seen.append(1), [signal.SIGUSR1]):
        assert len(reconstruct(scan.path, resume=True, **keywords).errors) == 4
    assert seen == [1]


@pytest.mark.parametrize(("owner", "name", "kept"), [(Run, "sweep", 0), (Store, "save", 1)])
def test_a_study_stops_and_keeps_what_is_finished(scan, notice_in, tmp_path, owner, name, kept):
    notice_in(owner, name)
    keywords = scan.keywords | {"method": None, "reference_iterations": 2, "progress": False}
    with pytest.raises(SystemExit) as caught:
        run_study(scan.path, output=tmp_path, reference="independent", factors=[2], **keywords)
    assert caught.value.code == 128 + signal.SIGUSR1
    assert len(list(tmp_path.glob("runs/*.npz"))) == kept and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("is_ignored", [False, True], ids=["terminal", "nohup"])
def test_a_hang_up_saves_and_stops_unless_under_nohup(
    lorepie, scan, notice_in, tmp_path, is_ignored
):
    notice_in(Run, "sweep", signal.SIGHUP)
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN if is_ignored else signal.SIG_DFL)
    try:
        ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr")
    finally:
        signal.signal(signal.SIGHUP, before)
    assert ran.status == (0 if is_ignored else 129)
    assert (tmp_path / "out.checkpoint").exists() != (tmp_path / "out.ptyr").exists() == is_ignored


def test_a_closed_log_changes_neither_the_checkpoint_nor_the_status(python, scan, tmp_path):
    endless = "--method=epie", "--object-step=0.1", "--probe-step=0.01", "--iterations=1000000"
    words = "-m", "ptypy_lorepie", "reconstruct", *scan.arguments, *endless, "-o", "out.ptyr"
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    job = python(*words, stderr=subprocess.STDOUT, env=buffered)
    next(line for line in job.stdout if line.startswith("Sweep"))
    job.stdout.close()
    job.terminate()
    assert job.wait(120) == 143
    assert len(read_checkpoint(tmp_path / "out.checkpoint").snapshot.errors) >= 1


def terminate():
    signal.raise_signal(signal.SIGTERM)


class Finalised:
    def __del__(self):
        terminate()


def in_llvm():
    """The compiler calls back for its cache, and must not be left without an answer."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine()
    module = binding.parse_assembly("define void @f() { ret void }")
    engine, answered = binding.create_mcjit_compiler(module, machine), []
    engine.set_object_cache(getbuffer_func=lambda module: answered.append(terminate()))
    try:
        engine.finalize_object()
    finally:
        assert answered


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("place", [Finalised, ctypes.CFUNCTYPE(None)(terminate), in_llvm])
def test_sigterm_is_not_lost_in_a_finaliser_or_a_callback(place):
    with pytest.raises(SystemExit) as caught, signals.stopping_at_once():
        place()
        for _ in range(3000):
            time.sleep(0.01)
    assert caught.value.code == 143
