"""However threads and ranks share the object's step, it gives the same object."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft, ndimage

from ptypy_lorepie.model.gradients import Gradients
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.adaptive.evaluation import Evaluation
from ptypy_lorepie.solver.adaptive.momentum import ObjectIterates
from ptypy_lorepie.solver.adaptive.object_step import ObjectSolver
from ptypy_lorepie.solver.adaptive.parts import Parts
from ptypy_lorepie.solver.adaptive.step_control import StepControl

# Slices, and shape. The second is shared on the coarser scale too. In the third some ranks have no
# rows, and the others fewer than a tile.
CASES = [(2, (187, 203)), (1, (741, 730)), (1, (7, 4700))]


def stepped(pool, slices, shape):
    """Two steps toward atoms in a turned field. The first takes up the positivity prior."""
    rng = np.random.default_rng(0)
    y, x = np.meshgrid(*(np.linspace(-1, 1, side, dtype=np.float32) for side in shape[::-1]))
    lit = np.clip(10 * (1.1 - abs(y) - abs(x)), 0, 1)
    atoms = ndimage.gaussian_filter(3.0 * (rng.random((slices, *shape)) < 0.02), (0, 1, 1))
    iterates = ObjectIterates.at(np.exp(0.5j * atoms), sliced=slices > 1)
    solver, frequency = (
        ObjectSolver(iterates, Parts()),
        np.hypot(*np.meshgrid(*[fft.fftfreq(32)] * 2)),
    )
    transfer = np.broadcast_to(np.float32(np.clip(0.45 - frequency, 0, 1)), (slices, 2, 32, 32))
    scan = SimpleNamespace(probe=np.ones((1, 32, 32)))
    for sweep in range(2):
        noise = 0.01 * rng.normal(size=(2, slices, *shape, 2)).view(complex)[..., 0]
        # At first each rank holds the whole gradient of some columns, so that the sum is exact.
        own = (np.arange(shape[1]) % pool.size == pool.rank) | (summed := sweep > 0)
        gradients = Gradients(np.complex64((0.05j * atoms + noise) * lit * own), lit, *[None] * 2)
        corners = np.zeros((lit.size // 50, 2))
        evaluation = Evaluation(scan, corners, transfer, gradients, None, summed)
        solver.step([evaluation], StepControl(sweep), sweep == 0, rng, pool)
        if sweep == 0:
            solver.decide(use_sparse=True)
    summary = [iterates.noise, iterates.kept, *iterates.drift(lit, pool)]
    return {"object": iterates.ahead, "sources": iterates.sources, "summary": np.array(summary)}


@pytest.fixture(scope="module")
def alone():
    return [stepped(WorkerPool(), *case) for case in CASES]


def test_threads_change_no_bit(alone):
    for case, expected in zip(CASES, alone, strict=True):
        np.testing.assert_equal(stepped(WorkerPool(workers=3), *case), expected)
    assert alone[0]["sources"].any() and alone[1]["sources"].any()


def test_ranks_agree_to_the_bit_and_with_one_process_to_rounding(alone, mpiexec, tmp_path):
    command = [mpiexec, "-n", "3", sys.executable, __file__, tmp_path]
    subprocess.run(command, check=True, timeout=600)
    for number, expected in enumerate(alone):
        first, *others = (dict(np.load(tmp_path / f"{number}-{rank}.npz")) for rank in range(3))
        np.testing.assert_equal(others, [first] * 2)
        for name, values in expected.items():
            # Rounding can tip a lone term over the threshold, and its tile then differs a little.
            close = np.isclose(first[name], values, rtol=1e-4, atol=2e-5)
            assert np.count_nonzero(~close) <= 0.002 * close.size, (number, name)
            np.testing.assert_allclose(first[name], values, atol=2e-3)


if __name__ == "__main__":
    from mpi4py import MPI

    world = WorkerPool(MPI.COMM_WORLD)
    for index, each in enumerate(CASES):
        np.savez(f"{sys.argv[1]}/{index}-{world.rank}.npz", **stepped(world, *each))
