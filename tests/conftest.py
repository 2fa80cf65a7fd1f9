import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Before NumPy loads: tests run side by side, and BLAS threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Some tests start more ranks than there are cores, and several tests run at once.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def kernels_are_in_use():
    """Otherwise a broken kernel would pass every test, in NumPy."""
    from ptypy_lorepie.model import fallback

    yield
    assert not fallback._given_up.locked(), "a compiled kernel failed"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which the project does not ship."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LOREPIE_DATA", beside_checkout))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set LOREPIE_DATA (see docs/development.md)")
    return folder


@pytest.fixture(scope="session")
def ptypy():
    return pytest.importorskip("ptypy", reason="Ptypy is not installed")


@pytest.fixture(scope="session")
def mpiexec():
    pytest.importorskip("mpi4py", reason="mpi4py is not installed")
    found = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if found is None:
        pytest.skip("mpiexec is not installed")
    return found
