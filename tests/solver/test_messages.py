"""What ranks send each other arrives whole, however small the pieces that it must go in."""

import subprocess
import sys

import numpy as np

from ptypy_lorepie.model.scan import FarField, Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.selection import evenly_shared


def of_rank(rank):
    return np.arange(7 * 5).reshape(7, 5) * np.complex64(rank + 1j)


def check_messages(pool):
    ranks, edges = range(pool.size), [0, 4, 4, 7]
    total, own = sum(map(of_rank, ranks)), slice(*edges[pool.rank :][:2])
    np.testing.assert_array_equal(pool.sum(of_rank(pool.rank)), total)
    pool.sum_part(array := of_rank(pool.rank), edges)
    np.testing.assert_array_equal(array[own], total[own])
    pool.share_parts(array, edges)
    np.testing.assert_array_equal(array, total)
    pool.exchange([((pool.rank + 1) % 3, of_rank(pool.rank))], [((pool.rank - 1) % 3, array)])
    np.testing.assert_array_equal(array, of_rank((pool.rank - 1) % 3))
    items = [None, {"array": total}, "x" * 100]
    np.testing.assert_equal(pool.gather(items[pool.rank]), items)
    dealt = pool.deal([(pool.rank, item) for item in items])
    np.testing.assert_equal(dealt, [(rank, items[pool.rank]) for rank in ranks])


def check_even_shares(pool):
    """Of nine frames the middle rank has none. Each frame's arrays all hold its number."""
    own, wave = np.split(np.arange(9), [7, 7])[pool.rank], np.ones((1, 3, 3), np.complex64)
    frames, places = own[:, None, None] * np.ones((3, 3), int), np.c_[own, own] * 1.0
    scan = Scan(frames, places, wave, wave, FarField.centred((3, 3)), nominal_px=-places)
    scan.masks, scan.numbers = list(frames == np.arange(9).reshape(3, 3)), own
    found, due = evenly_shared(scan, pool), list(range(3 * pool.rank, 3 * pool.rank + 3))
    assert [frame[0, 0] for frame in found.frames] == [m.argmax() for m in found.masks] == due
    assert list(found.centres_px[:, 0]) == list(-found.nominal_px[:, 0]) == due
    assert list(found.numbers) == due


def test_messages_arrive_whole(mpiexec):
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py", __file__]
    subprocess.run(command, check=True, timeout=600)


if __name__ == "__main__":
    from mpi4py import MPI

    world = WorkerPool(MPI.COMM_WORLD)
    assert world.size == 3
    for world.largest_message in (24, 100, WorkerPool.largest_message):
        check_messages(world)
        check_even_shares(world)
