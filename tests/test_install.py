"""The package as a wheel, away from the checkout, where nothing may be written."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SMALL_KERNEL = """
import numpy as np
from ptypy_lorepie.solver.kernels import merging
image = np.zeros((3, 3), np.float32)
merging.add_at_corners(image, np.ones((2, 2), np.float32), np.array([[0, 0], [1, 1]]))
print(merging.__file__, image.sum(), sum(merging.add_at_corners.stats.cache_hits.values()))
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    shutil.copytree(ROOT / "ptypy_lorepie", source / "ptypy_lorepie")
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as archive:
        yield archive


def start(folder, *launcher, **environment):
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [*launcher, sys.executable, "-u", "-c", SMALL_KERNEL]
    done = subprocess.run(
        command, cwd=folder, env=kept | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert str(folder) in done.stdout
    return done.stdout


def test_the_wheel_holds_every_file_of_the_package(wheel):
    files = {path for path in ROOT.glob("ptypy_lorepie/**/*.*") if "__pycache__" not in path.parts}
    assert {path.relative_to(ROOT).as_posix() for path in files} <= set(wheel.namelist())


def test_a_read_only_install_caches_for_the_user_or_not_at_all(wheel, tmp_path):
    wheel.extractall(tmp_path)
    # A file in a folder's place stops even root from writing there.
    blocked = tmp_path / "ptypy_lorepie/solver/kernels/__pycache__"
    blocked.touch()
    homeless = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    assert start(tmp_path, **homeless).endswith(" 8.0 0\n")
    at_home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert start(tmp_path, **at_home).endswith(" 8.0 0\n")
    assert start(tmp_path, **at_home).endswith(" 8.0 1\n")


def test_ranks_that_compile_at_once_leave_a_good_cache(wheel, tmp_path, mpiexec):
    wheel.extractall(tmp_path)
    assert start(tmp_path, mpiexec, "-n", "4").count("8.0") == 4
    assert start(tmp_path).endswith(" 8.0 1\n")
