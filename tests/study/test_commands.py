"""`lorepie study`, `lorepie demo` and the template, as users start them."""

import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from PIL import Image
from tables import table

from ptypy_lorepie import load_result
from ptypy_lorepie.cli import main

LOREPIE = [sys.executable, "-m", "ptypy_lorepie"]
TINY = shlex.split("study --simulate --frame-size 32 --scan-shape 13x13 --step 1.5nm --factors 2 3")
TINY += shlex.split("--iterations 3 --object-step 0.3 --methods lorepie --workers 1")


def scores(folder):
    return [float(row["ssim"]) for row in table(folder / "results.csv")]


def test_ranks_share_the_runs_and_the_dm(ptypy, mpiexec, tmp_path):
    command = [*TINY, "--reference", "paper", "--reference-iterations", "3", "-o"]
    assert main([*command, str(tmp_path / "alone")]) == 0
    done = subprocess.run(
        [mpiexec, "-n", "2", *LOREPIE, *command, tmp_path / "ranks"],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Made 6 runs") == 1
    assert scores(tmp_path / "ranks") == pytest.approx(scores(tmp_path / "alone"), abs=2e-3)


def test_an_interrupted_study_resumes(tmp_path, capsys):
    command = [*TINY, "--iterations", "400", "-o", str(tmp_path)]
    with subprocess.Popen([*LOREPIE, *command, "-q"], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(tmp_path.glob("runs/[!.]*.npz")):
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + signal.SIGTERM
    finished = len(list(tmp_path.glob("runs/*.npz")))
    assert not (tmp_path / "results.csv").exists()
    assert main(command) == 0
    assert f"and reused {finished}." in capsys.readouterr().out


def test_without_ptypy_the_default_names_the_other_references(tmp_path):
    script = "import sys; sys.modules['ptypy'] = None; from ptypy_lorepie.cli import main; "
    done = subprocess.run(
        [sys.executable, "-c", script + "sys.exit(main())", "study", "scan.h5", "-o", "out"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert done.returncode == 2
    assert all(word in done.stderr for word in ("Ptypy", "independent", ".ptyr", "truth"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "--simulate"),
        ("scan.h5 --simulate", "not both"),
        ("scan.h5 --fluence 3e/A2", "without --simulate"),
        ("scan.h5 --reference truth", "Only a simulation"),
        ("--simulate --fluence 3", "22.8e/A2"),
    ],
)
def test_bad_flags(tmp_path, capsys, flags, words):
    assert main(["study", "-o", str(tmp_path / "out"), *flags.split()]) == 2
    assert words in capsys.readouterr().err


def test_the_template(ptypy, tmp_path):
    template = Path(__file__).parents[2] / "templates" / "study.py"
    subprocess.run([sys.executable, template], cwd=tmp_path, check=True)
    assert min(scores(tmp_path / "study")) > 0.2
    assert "reference.ptyr" in (tmp_path / "study" / "report.html").read_text(encoding="utf-8")


def test_the_demo(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "-o", "my demo"]) == 0
    rows = {row["method"]: row for row in table("my demo/scores.csv")}
    assert float(rows["lorepie"]["ssim"]) > float(rows["epie"]["ssim"]) + 0.1
    with Image.open("my demo/demo.png") as picture:
        assert picture.width > 2 * picture.height

    suggested = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert main([*suggested[1:], "--method", "epie", "--iterations", "1"]) == 0
    assert len(load_result("out.ptyr").positions) == 19 * 19
    assert main(["demo", "-o", "my demo"]) == 2
    assert "--overwrite" in capsys.readouterr().err
