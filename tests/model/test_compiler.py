"""Which kernels a processor's name selects, and which a cache may mix up."""

import importlib
import inspect
import os
import pkgutil
import platform
import subprocess
import sys

import pytest

import ptypy_lorepie.model.compiled
import ptypy_lorepie.solver.compiled

ONE_VECTOR = """
import numba, numpy as np
from ptypy_lorepie.model.compiled.memory import load, pointer, store
from ptypy_lorepie.model.compiled.vectors import LANES

@numba.njit
def square(values):
    store(pointer(values), load(pointer(values)) * load(pointer(values)))

values = np.full(16, 3, np.float32)
square(values)
target = square.targetctx.codegen().magic_tuple()
print(LANES, np.count_nonzero(values == 9), "+avx512" in target[2])
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="Haswell is x86")
def test_a_narrow_processors_name_alone_selects_the_narrow_kernels():
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CPU_FEATURES"}
    environment["NUMBA_CPU_NAME"] = "haswell"
    output = subprocess.check_output([sys.executable, "-c", ONE_VECTOR], env=environment)
    assert output.split() == [b"8", b"8", b"False"]


def test_no_two_compiled_functions_share_a_name():
    """Numba tells them apart by a count, which differs between the runs that fill a cache."""
    functions = {
        value
        for package in (ptypy_lorepie.model.compiled, ptypy_lorepie.solver.compiled)
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
        for value in vars(importlib.import_module(module.name)).values()
        if inspect.isfunction(value) and value.__module__ == module.name
    }
    names = [
        (each.__module__, each.__qualname__) for each in functions if each.__name__ != "<lambda>"
    ]
    assert len(names) > 50 and len(set(names)) == len(names)
