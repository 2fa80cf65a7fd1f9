import json
import os
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.cli import main


@pytest.fixture(scope="session")
def simulation():
    return simulate(
        scan_shape=(8, 8), frame_size=32, fluence="20000e/A2", step="1.5nm", rotation="-30deg"
    )


@pytest.fixture(scope="session")
def scan(simulation, tmp_path_factory):
    """A small scan on disk, with the keywords and the flags of a short run on it."""
    path = tmp_path_factory.mktemp("scan") / "scan.npy"
    np.save(path, simulation.frames)
    keywords = simulation.settings | {"method": "lorepie", "iterations": 4, "workers": 1}
    flags = []
    for name, value in keywords.items():
        flag = name.replace("_", "-")
        flags += (
            [f"--{'no-' * (not value)}{flag}"] if value is bool(value) else [f"--{flag}", value]
        )
    toml = "".join(f"{name} = {json.dumps(value)}\n" for name, value in keywords.items())
    return SimpleNamespace(path=path, keywords=keywords, arguments=[path, *flags], toml=toml)


@pytest.fixture(scope="session")
def saved(scan, tmp_path_factory):
    """The short run's result, and where it was written."""
    path = tmp_path_factory.mktemp("saved") / "out.ptyr"
    result = reconstruct(scan.path, output=path, progress=False, **scan.keywords)
    return SimpleNamespace(result=result, path=path)


@pytest.fixture
def lorepie(capsys, tmp_path, monkeypatch):
    """Run the command inside this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def run(*arguments):
        status = main([str(word) for word in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def python(tmp_path, request):
    """Start Python, under a real mpiexec if `ranks` is given. Nothing outlives the test."""
    started = []
    # MPICH's launcher dies of SIGPIPE if it passes the end of its input to ranks that are gone.
    silence, writer = os.pipe()

    def start(*arguments, ranks=None, **options):
        launcher = [request.getfixturevalue("mpiexec"), "-n", str(ranks)] if ranks else []
        pipes = {"stdin": silence, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [*launcher, sys.executable, *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes | options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
            process.communicate()
    os.close(silence)
    os.close(writer)
