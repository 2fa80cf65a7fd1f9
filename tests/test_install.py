"""The package as users install it, and its kernels where they cannot be cached or compiled."""

import os
import shutil
import site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
from toy import relative_error

ROOT = Path(__file__).resolve().parents[1]
SMALL_KERNEL = """
import numpy as np
from ptypy_lorepie.pipeline.progress import Progress
from ptypy_lorepie.solver import merge_weights
Progress(shown=True)
image = np.zeros((3, 3), np.float32)
merge_weights.add_at_corners(image, np.ones((2, 2), np.float32), np.array([[0, 0], [1, 1]]))
print(merge_weights.__file__, image.sum())
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
BOTH_METHODS = """
import numpy as np, ptypy_lorepie
scan = ptypy_lorepie.simulate(scan_shape=(8, 8), frame_size=32, step="3.125nm", fluence="500e/A2")
common = {"iterations": 3, "workers": 2, "progress": False, **scan.settings}
# Not LoRePIE, whose cut at the K-th term magnifies rounding errors.
runs = [{"method": "epie", "object_step": 0.1, "probe_step": 0.01}, {}]
np.save("objects", [ptypy_lorepie.reconstruct(scan.frames, **common, **run).obj for run in runs])
"""


def checkout(folder):
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    without_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "ptypy_lorepie", folder / "ptypy_lorepie", ignore=without_caches)
    return folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = checkout(tmp_path_factory.mktemp("source"))
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as archive:
        yield archive


def run(folder, *command, **environment):
    """As a user whose home is `folder`."""
    kept = {
        name: os.environ[name] for name in os.environ.keys() - {"NUMBA_CACHE_DIR", "PYTHONPATH"}
    }
    home = {"HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    done = subprocess.run(
        command, cwd=folder, env=kept | home | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def cache_use(folder, *launcher, python=sys.executable, first="", **environment):
    """Run a compiled kernel, and tell whether it was "saved", "loaded" or neither."""
    command = *launcher, python, "-u", "-c", first + SMALL_KERNEL
    done = run(folder, *command, NUMBA_DEBUG_CACHE="1", **environment)
    assert str(folder) in done.stdout and " 8.0" in done.stdout and not done.stderr
    use = next((use for use in ("saved", "loaded") if f"data {use}" in done.stdout), None)
    assert ("Compiling the kernels" in done.stdout) == (use != "loaded")
    return use


def test_the_wheel_holds_every_file_of_the_package(wheel):
    files = {path for path in ROOT.glob("ptypy_lorepie/**/*.*") if "__pycache__" not in path.parts}
    assert {path.relative_to(ROOT).as_posix() for path in files} <= set(wheel.namelist())


def test_kernels_are_cached_for_the_user_or_not_at_all(wheel, tmp_path):
    wheel.extractall(tmp_path)
    # A file in a folder's place stops even root from writing there.
    blocked = tmp_path / "blocked"
    blocked.touch()
    assert cache_use(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) is None
    assert [cache_use(tmp_path) for _ in range(2)] == ["saved", "loaded"]
    assert not list(tmp_path.glob("ptypy_lorepie/**/*.nb?"))


def test_a_full_disk_or_a_damaged_cache_costs_only_a_compilation(wheel, tmp_path):
    pytest.importorskip("resource")
    wheel.extractall(tmp_path)
    assert cache_use(tmp_path, first=FULL_DISK, PYTHONDONTWRITEBYTECODE="1") is None
    assert cache_use(tmp_path) == "saved"
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert cache_use(tmp_path) == "saved"
    # Such a file still unpickles, and LLVM would take what it holds for machine code.
    (file,) = tmp_path.rglob("*.nbc")
    code = file.read_bytes()
    start = code.index(b"ELF") + 64
    file.write_bytes(code[:start] + bytes(512) + code[start + 512 :])
    assert [cache_use(tmp_path) for _ in range(2)] == ["saved", "loaded"]


def test_ranks_that_compile_at_once_leave_a_good_cache(wheel, tmp_path, mpiexec):
    wheel.extractall(tmp_path)
    assert cache_use(tmp_path, mpiexec, "-n", "4") == "saved"
    assert cache_use(tmp_path) == "loaded"


def test_the_fingerprint_follows_every_file_that_a_kernel_imports(tmp_path):
    from ptypy_lorepie.model.compiled.compiler import _fingerprint

    package = checkout(tmp_path) / "ptypy_lorepie"
    prints = [_fingerprint(package / "solver/compiled/visits.py")]
    for name in ("priors/phase.py", "model/compiled/butterflies.py", "cli/entry.py"):
        with (package / name).open("a") as file:
            file.write("# changed\n")
        prints.append(_fingerprint(package / "solver/compiled/visits.py"))
    assert prints[0] != prints[1] != prints[2] == prints[3]


@pytest.mark.parametrize(
    "fault",
    [
        "import sys; sys.modules['numba'] = None",
        "from ptypy_lorepie.model.compiled import vectors; del vectors.pack",
    ],
    ids=["on import", "in the compiler"],
)
def test_without_kernels_a_run_warns_once_and_gives_the_same_image(fault, tmp_path, monkeypatch):
    done = run(checkout(tmp_path), sys.executable, "-c", fault + BOTH_METHODS)
    assert done.stderr.count("goes on in NumPy") == 1 and "Traceback" not in done.stderr
    plain = np.load(tmp_path / "objects.npy")
    monkeypatch.chdir(tmp_path)
    exec(BOTH_METHODS, {})
    for found, expected in zip(plain, np.load("objects.npy"), strict=True):
        assert relative_error(found - 1, expected - 1) < 1e-3


def test_the_readmes_two_installs_in_one_clone(tmp_path):
    (clone := tmp_path / "clone").mkdir()
    venv.create(tmp_path / "venv")
    python, (packages,) = tmp_path / "venv/bin/python", tmp_path.glob("venv/lib/*/site-packages")
    # The dependencies are borrowed, so that no index is needed.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    install = python, "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation"
    run(tmp_path, *install, checkout(clone))
    assert cache_use(tmp_path, python=python) == "saved"
    assert not list(packages.rglob("*.nb?"))
    # This is where the first release cached its kernels, which pip does not know of.
    (leftover := packages / "ptypy_lorepie/solver/kernels/__pycache__").mkdir(parents=True)
    (leftover / "visits.visit-24.py311.nbi").touch()
    run(tmp_path, *install, "-e", clone)
    assert leftover.exists()
    assert run(tmp_path, python.with_name("lorepie"), "--version").stdout.startswith("lorepie ")
    where = run(tmp_path, python, "-c", SMALL_KERNEL).stdout.splitlines()[-1]
    assert where.startswith(str(clone))
