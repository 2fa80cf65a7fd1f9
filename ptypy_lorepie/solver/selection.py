"""Choosing some frames of a scan, alike however the ranks share them.

Flags are for the frames of all ranks in turn, unless they are called a rank's own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..model.scan import Scan, sharing
from ..parallel.pool import WorkerPool
from .gradient_pass import rounded_shifts

_FEW_FRAMES = 12
_MARGIN_PX = 2
"""Around a crop, so that its frames can be nudged."""


def all_centres(scan: Scan, pool: WorkerPool) -> NDArray[np.float64]:
    return np.concatenate(pool.gather(np.reshape(scan.centres_px, (-1, 2))))


def all_corners(scan: Scan, pool: WorkerPool) -> NDArray[np.int64]:
    return np.concatenate(pool.gather(scan.corners()))


def own_part(flags: NDArray, scan: Scan, pool: WorkerPool) -> NDArray:
    """This rank's rows of `flags`."""
    first = sum(pool.gather(len(scan.frames))[: pool.rank])
    return flags[first : first + len(scan.frames)]


def by_position(centres_px: NDArray) -> NDArray[np.intp]:
    """An order of frames that does not depend on how the ranks share them."""
    return np.lexsort(centres_px.round(3).T)


def flags_of(frames: NDArray, count: int) -> NDArray[np.bool_]:
    return np.isin(np.arange(count), frames)


def middle(centres: NDArray, count: int, among: NDArray | None = None) -> NDArray[np.intp]:
    """The `count` frames nearest the most central one, from that one outward."""
    order = by_position(centres)
    order = order if among is None else order[among[order]]
    if not len(order):
        return order
    places = centres[order]
    central = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    return order[np.argsort(np.linalg.norm(places - central, axis=1), kind="stable")[:count]]


def central_part(scan: Scan, pool: WorkerPool, count: int, among: NDArray | None = None) -> Scan:
    """This rank's share of the `middle` frames, with a copy of the part of the object they see."""
    centres = all_centres(scan, pool)
    chosen = flags_of(middle(centres, count, among), len(centres))
    return cropped([evenly_shared(scan.subset(own_part(chosen, scan, pool)), pool)], pool)[0]


def evenly_shared(scan: Scan, pool: WorkerPool) -> Scan:
    """With as many frames on each rank. Taken in turn, they keep their order, and so their flags.

    A small part of a scan lies on few ranks, and the others would wait for them.
    """
    if pool.size == 1:
        return scan
    counts = pool.gather(len(scan.frames))
    ranks = (
        (sum(counts[: pool.rank]) + np.arange(len(scan.frames))) * pool.size // max(sum(counts), 1)
    )
    numbers = np.arange(len(ranks)) if scan.numbers is None else scan.numbers
    centres, nominal = np.reshape(scan.centres_px, (-1, 2)), scan.nominal_px
    has_own_masks = any(pool.gather(len(ranks) > 0 and scan.mask(0) is not scan.masks))

    def parcel(frames: NDArray) -> tuple:
        images = [(scan.frames[n], scan.mask(n) if has_own_masks else None) for n in frames]
        return (
            images,
            centres[frames],
            numbers[frames],
            None if nominal is None else nominal[frames],
        )

    parcels = pool.deal([parcel(np.flatnonzero(ranks == rank)) for rank in range(pool.size)])
    images, places, orders, nominals = zip(*parcels, strict=True)
    pairs = list(chain.from_iterable(images))
    return replace(
        scan,
        frames=[frame for frame, _ in pairs],
        masks=[mask for _, mask in pairs] if has_own_masks else scan.masks,
        exits=None,
        centres_px=np.concatenate(places),
        numbers=np.concatenate(orders),
        nominal_px=None if nominal is None else np.concatenate(nominals),
    )


def even_part(scan: Scan, pool: WorkerPool, count: int) -> Scan:
    """This rank's share of `count` frames from all over the scan, with positions `on_few_shifts`.

    One is drawn from each run of frames, since a stride may fall in step with the rows.
    """
    order = by_position(all_centres(scan, pool))
    if len(order) > count:
        edges = np.linspace(0, len(order), count + 1).astype(int)
        drawn = order[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
        scan = scan.subset(own_part(flags_of(drawn, len(order)), scan, pool))
    return on_few_shifts(scan)


def cropped(scans: Sequence[Scan], pool: WorkerPool) -> list[Scan]:
    """With copies of little more of each object than the frames of all ranks see."""
    parts = list(scans)
    for users in sharing(scans, "obj"):
        firsts = [all_corners(scans[user], pool) for user in users]
        lasts = [at + scans[n].probe.shape[1:] for n, at in zip(users, firsts, strict=True)]
        low = (np.concatenate(firsts).min(axis=0) - _MARGIN_PX).clip(0)
        high = np.concatenate(lasts).max(axis=0) + _MARGIN_PX
        part = scans[users[0]].obj[:, low[0] : high[0], low[1] : high[1]].copy()
        for user in users:
            parts[user] = scans[user].on_part(part, low)
    return parts


def on_few_shifts(scan: Scan) -> Scan:
    """With its positions as the gradient pass rounds them, so that frames share shifted probes."""
    shifts = scan.shifts_px()
    return replace(
        scan, centres_px=np.reshape(scan.centres_px, (-1, 2)) + rounded_shifts(shifts) - shifts
    )


def distinct(corners: NDArray) -> NDArray:
    """`np.unique` of the rows, many times faster."""
    width = corners[:, 1].max() + 1
    return np.stack(np.divmod(np.unique(corners[:, 0] * width + corners[:, 1]), width), axis=1)


def few_corners(corners: NDArray) -> NDArray:
    """A few of `corners`, spread over the scan, whatever their order."""
    corners = distinct(corners)
    return corners[:: -(-len(corners) // _FEW_FRAMES)]
