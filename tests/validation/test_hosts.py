"""The same verdict on several ranks, after a resume, and in Ptypy."""

import pickle
import signal
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from ptypy_lorepie import load_result
from ptypy_lorepie.output.overview import draw
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.solver.misfit import account_of
from ptypy_lorepie.solver.self_check import residuals_of
from ptypy_lorepie.solver.validation import validate

ENGINES = ["AdaptiveLoRePIE", "LoRePIE"]


def test_ranks_agree_with_one_process(mpiexec, film, truth, sound, tmp_path):
    scan = replace(truth(film), obj=np.roll(film.obj, 1, axis=0)[None])
    (tmp_path / "job").write_bytes(pickle.dumps((scan, film.frames, film.settings)))
    script = Path(__file__).with_name("on_ranks.py")
    command = [mpiexec, "-n", "3", sys.executable, script, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and done.stdout.count("That is sound.") == 1, done.stderr
    validation = validate(scan, WorkerPool())
    structure, terms = residuals_of(scan, WorkerPool(), True)
    assert structure.unexplained > 0.05
    whole = account_of(scan, WorkerPool(), True)
    for rank in "012":
        scored, (left, shown), result, account = pickle.loads((tmp_path / rank).read_bytes())
        np.testing.assert_allclose(scored.sums, validation.sums, rtol=1e-4)
        assert vars(left) == pytest.approx(vars(structure), rel=1e-3)
        assert shown == pytest.approx(terms, rel=1e-3)
        for name, value in (vars(whole.misfit) | vars(whole.counting)).items():
            found = (vars(account.misfit) | vars(account.counting))[name]
            np.testing.assert_allclose(found, value, rtol=1e-3, atol=1e-6, err_msg=name)
        assert np.array_equal(account.raster, whole.raster)
        # The third column is of the frames alone, so it shows that the same ones were held out.
        alone = sound[0].validation
        np.testing.assert_allclose(result.validation.sums[:, 2], alone.sums[:, 2], rtol=1e-4)
        assert result.validation.score == pytest.approx(alone.score, abs=alone.standard_error)


@pytest.mark.parametrize("before_the_end", [1, 10])
def test_a_resumed_run_gives_the_same_verdict(run, sound, tmp_path, monkeypatch, before_the_end):
    """Stopped after it has taken the held-out frames in, and before."""
    whole, sweep = sound[0], Run.sweep

    def interrupted(self):
        sweep(self)
        if len(self.errors) == len(whole.errors) - before_the_end:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(output=tmp_path / "out.ptyr")
    resumed = run(output=tmp_path / "out.ptyr", resume=True)
    assert np.array_equal(resumed.validation.sums, whole.validation.sums)
    assert resumed.notes == whole.notes


def test_the_picture_shows_the_line(sound):
    assert draw(sound[0]).texts[1].get_text() == sound[0].notes[-1]


@pytest.fixture
def xray(ptypy):
    return import_module("xray")


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("near", [False, True])
def test_an_engine_prints_and_stores_its_verdict(xray, capsys, tmp_path, name, near):
    engine = {"name": name, "numiter": 12 if name == "LoRePIE" else 100, "random_seed": 0}
    ptycho = xray.run(engine, scans=[xray.scan(side=8, near=near, masked=True)])
    out, err = capsys.readouterr()
    record = ptycho.runtime.lorepie["e0"]
    *others, line = record["notes"]
    assert line.endswith("That is sound.") and out.count(line) == 1 and "Warning" not in err
    result = load_result(ptycho.save_run(str(tmp_path / "out.ptyr")))
    codes = ["error_bars"] * (name == "AdaptiveLoRePIE") + ["verdict"]
    assert result.sound is True and [each.code for each in result.findings] == codes
    assert (
        result.notes == (*others, line) and result.validation.score == record["validation"]["score"]
    )


def test_a_later_engine_voids_the_validation(xray, tmp_path):
    ptycho = xray.run({"name": "AdaptiveLoRePIE", "numiter": 4}, {"name": "DM", "numiter": 1})
    assert ptycho.runtime.lorepie["e0"]["validation"]["frames"] == 4
    assert load_result(ptycho.save_run(str(tmp_path / "out.ptyr"))).validation is None


@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_warns_in_a_scripts_words(xray, film, capsys, name):
    from ptypy_lorepie import electron_scan

    scan = electron_scan(film.frames, **film.settings | {"rotation": "60deg"})
    ptycho = xray.run({"name": name, "numiter": 12, "random_seed": 0}, scans=[scan])
    *notes, line = ptycho.runtime.lorepie["e0"]["notes"]
    warning = [note for note in notes if note.startswith("Warning")][-1]
    assert warning in capsys.readouterr().err and line.endswith("That is not sound.")
    assert "smaller rotation" in warning and "--" not in warning
