"""One pass over all frames, in random order, by one worker or by many."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model.compiled.frames import frame_table
from ..model.scan import Scan
from ..parallel.pool import WorkerPool, share_out
from .merge import merge_object, merge_probe
from .visit import Rule
from .worker import BeforeVisit, Worker


def default_merges(workers: int) -> int:
    """The more workers, the more of the object lies where their frames meet."""
    return min((workers + 1) // 2, 4)


def sweep(
    scans: Sequence[Scan],
    pool: WorkerPool,
    rule: Rule,
    seed: tuple[int, int],
    merges: int | None = None,
    before_visit: BeforeVisit | None = None,
) -> list[NDArray]:
    """Visit every frame once, and return each scan's (frame, 3) errors.

    `before_visit` needs a pool with one worker on each rank.
    """
    errors = [np.zeros((len(scan.frames), 3)) for scan in scans]
    tables = [None if rule.object_norm_is_global else frame_table(scan) for scan in scans]
    frames = np.concatenate(
        [
            np.c_[np.full(len(rows), number), np.arange(len(rows))]
            for number, rows in enumerate(errors)
        ]
    )
    shares = share_out(np.concatenate([scan.corners() for scan in scans]), pool.workers)
    orders = [
        frames[np.random.default_rng((*seed, pool.rank, number)).permutation(share)]
        for number, share in enumerate(shares)
    ]
    workers = [Worker(scans, tables, rule) for _ in orders]
    if pool.size * pool.workers == 1:
        workers[0].visit(orders[0], errors, before_visit)
        return errors

    rounds = merges or default_merges(pool.size * pool.workers)
    for parts in zip(*(np.array_split(order, rounds) for order in orders), strict=True):
        jobs = list(zip(workers, parts, strict=True))
        _visit_and_merge(scans, pool, rule, jobs, errors, before_visit)
    return errors


def _visit_and_merge(
    scans: Sequence[Scan],
    pool: WorkerPool,
    rule: Rule,
    jobs: Sequence[tuple[Worker, NDArray]],
    errors: list[NDArray],
    before_visit: BeforeVisit | None,
) -> None:
    objects = {id(scan.obj): scan.obj for scan in scans}
    probes = {id(scan.probe): scan.probe for scan in scans}
    # A hook looks at the scans' own arrays, so then the worker must change those.
    before = {key: a.copy() if before_visit else a for key, a in (objects | probes).items()}

    def work(job: tuple[Worker, NDArray]) -> None:
        worker, order = job
        if before_visit:
            worker.take_originals()
        else:
            worker.take_copies(order)
        worker.visit(order, errors, before_visit)
        worker.note_illumination(order)

    pool.map(work, jobs)
    for key, obj in objects.items():
        regions = [worker.objects[key] for worker, _ in jobs]
        merge_object(obj, before[key], regions, rule.object_step, pool)
    for key, probe in probes.items():
        versions = [
            (worker.probes[key], worker.visits_with(probe, order)) for worker, order in jobs
        ]
        merge_probe(probe, before[key], versions, rule.probe_step, pool)
