"""Which kernels a processor's name selects."""

import os
import platform
import subprocess
import sys

import pytest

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
