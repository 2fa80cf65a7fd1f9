"""One pass over all frames, in random order, by one worker or by many."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .compiled import frame_table
from .crew import Crew, share_out
from .merge import merge_object, merge_probe
from .rule import Rule
from .scan import Scan
from .worker import BeforeVisit, Worker


def default_merges(workers: int) -> int:
    """The more workers, the more of the object lies where their frames meet."""
    return min((workers + 1) // 2, 4)


def sweep(
    scans: Sequence[Scan],
    crew: Crew,
    rule: Rule,
    seed: tuple[int, int],
    merges: int | None = None,
    before_visit: BeforeVisit | None = None,
) -> list[NDArray]:
    """Visit every frame once, and return each scan's (frame, 3) errors.

    `before_visit` sees the estimate of its rank's first worker, so it needs a crew of no threads.
    """
    errors = [np.zeros((len(scan.frames), 3)) for scan in scans]
    tables = [None if rule.object_norm_is_global else frame_table(scan) for scan in scans]
    frames = np.concatenate(
        [
            np.c_[np.full(len(rows), number), np.arange(len(rows))]
            for number, rows in enumerate(errors)
        ]
    )
    shares = share_out(np.concatenate([scan.corners() for scan in scans]), crew.workers)
    orders = [
        frames[np.random.default_rng((*seed, crew.rank, number)).permutation(share)]
        for number, share in enumerate(shares)
    ]
    workers = [Worker(scans, tables, rule) for _ in orders]
    if crew.size * crew.workers == 1:
        workers[0].visit(orders[0], errors, before_visit)
        return errors

    objects = {id(scan.obj): scan.obj for scan in scans}
    probes = {id(scan.probe): scan.probe for scan in scans}
    rounds = merges or default_merges(crew.size * crew.workers)
    for parts in zip(*(np.array_split(order, rounds) for order in orders), strict=True):
        before = {key: array.copy() for key, array in (objects | probes).items()}
        jobs = list(zip(workers, parts, strict=True))

        def work(job: tuple[Worker, NDArray], before: dict[int, NDArray] = before) -> None:
            worker, order = job
            if worker is workers[0]:
                worker.take_originals()
            else:
                worker.take_copies(order, before)
            worker.visit(order, errors, before_visit)
            worker.note_illumination(order)

        crew.map(work, jobs)
        for key, obj in objects.items():
            regions = [worker.objects[key] for worker in workers]
            merge_object(obj, before[key], regions, rule.object_step, crew)
        for key, probe in probes.items():
            versions = [(w.probes[key], w.visits_with(probe, order)) for w, order in jobs]
            merge_probe(probe, before[key], versions, rule.probe_step, crew)
    return errors
