"""Reading this rank's frames: each once, a block at a time, mended and binned on the way."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding
from ..findings import cleaning as say
from ..model.packed import Stack
from ..parallel.collective import on_each_rank
from ..parallel.pool import WorkerPool
from ..readers import FrameSource
from ..readers.limits import BLOCK_BYTES
from .bad_frames import FLASH_RATIO, find_bad_frames, find_repeats, find_shade, open_level
from .framing import Framing
from .read_noise import lost_contrast, mean_keeping_cut
from .repair import Repair
from .response import Response
from .statistics import no_counts
from .store import FrameStore, Packing, lit_count, stored_type
from .stretch import Stretch
from .sums import frame_totals

Block = tuple[NDArray[np.intp], NDArray]
_Converted = tuple[NDArray[np.intp], NDArray, Counter[str]]
_MOST_THREADS = 4  # Each holds a block, so this bounds the memory.


@dataclass(frozen=True, eq=False)
class Converter:
    """Turns frames as the file has them into frames as the solver wants them."""

    repair: Repair
    framing: Framing
    response: Response
    stretch: Stretch | None
    whole: bool
    """Whether corrected frames are rounded to whole counts."""
    noise_cuts: dict[int, NDArray] = field(default_factory=dict)
    """For each binning, the reading below which a pixel's is taken for read-out noise."""

    def placed(self, images: NDArray) -> NDArray:
        """Take images from the file's pixels to the solver's."""
        return self.framing.apply(self.stretch.apply(images) if self.stretch else images)

    @cached_property
    def _coverage(self) -> NDArray:
        """The share of good detector pixels in each binned one."""
        coverage = self.placed(self.repair.good.astype(np.float32)) / self.framing.binning**2
        if self.stretch:
            return (coverage * np.linalg.det(self.stretch.matrix)).round(3)
        return coverage

    @cached_property
    def _partly_covered(self) -> tuple[NDArray[np.intp], ...]:
        return np.nonzero((self._coverage > 0) & (self._coverage < 1))

    @property
    def mask(self) -> NDArray[np.bool_]:
        return self._coverage > 0.5

    def with_noise_cuts(self, sample: NDArray) -> tuple["Converter", float]:
        """One that cuts the read-out noise of these raw frames, and the contrast that it costs."""
        cuts = {}
        for binning in sorted({1, self.framing.binning}):
            frames = replace(self, framing=replace(self.framing, binning=binning))._signed(sample)
            totals = frame_totals(frames)
            if (totals > 0).any():
                frames = frames[np.abs(totals / open_level(totals) - 1) < 0.5]
            deviation = self.repair.read_noise * binning
            cuts[binning] = mean_keeping_cut(frames, deviation)
        return replace(self, noise_cuts=cuts), lost_contrast(frames, cuts[binning], deviation)

    def _signed(self, raw: NDArray, found: Counter[str] | None = None) -> NDArray:
        """The counts, of which noise may leave some negative."""
        raw = self.response.apply(raw)
        mended = self.repair.apply(raw)
        if found is not None:
            found += mended
        frames = self.placed(raw)
        rows, columns = self._partly_covered
        if len(rows):
            whole = frames[:, rows, columns] * (self.mask / self._coverage.clip(0.5))[rows, columns]
            frames[:, rows, columns] = whole if frames.dtype.kind == "f" else np.rint(whole)
        return frames

    def convert(self, raw: NDArray, mended: Counter[str] | None = None) -> NDArray:
        """`raw` is changed too. The readings that were mended are added to `mended`."""
        frames = self._signed(raw, mended)
        if self.noise_cuts:
            if mended is not None:
                mended["noise"] += int((frames < 0).sum())
            # After binning, when more of the noise has cancelled.
            frames[frames < self.noise_cuts[self.framing.binning]] = 0
        elif not self.response.is_ideal:
            np.maximum(frames, 0, out=frames)
        if self.whole and frames.dtype.kind == "f":
            np.rint(frames, out=frames)
        return frames


def load_frames(
    source: FrameSource,
    stored: NDArray[np.intp],
    places: NDArray,
    own: NDArray[np.intp],
    sample: Block,
    converter: Converter,
    gain: float,
    keep_shaded: bool,
    reserve: Callable[[float], object],
    pool: WorkerPool,
    findings: list[Finding],
) -> tuple[Stack, NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """This rank's good frames and their rows in `stored`, all ranks' bad rows, and each's shade.

    `sample` holds those of the rows `own` that were read before, with their raw frames.
    """
    totals = np.zeros(len(stored))
    mended: Counter[str] = Counter()
    postponed = np.zeros(len(stored), bool)
    bright = FLASH_RATIO * converter.repair.mean.sum(dtype=float)

    def converted(rows: NDArray[np.intp], raw: NDArray) -> _Converted:
        found: Counter[str] = Counter()
        return rows, converter.convert(raw, found), found

    first = on_each_rank(pool, lambda: [converted(*block) for block in _in_blocks(sample)])
    lit = pool.sum(np.sum([lit_count(frames) for _, frames, _ in first], axis=0))
    lit /= sum(pool.gather(len(sample[0])))

    def read_all() -> FrameStore:
        dtype = stored_type(source.dtype if converter.whole else np.dtype(np.float32))
        store = FrameStore(len(own), Packing.smallest(lit, dtype, len(own)), dtype, reserve)
        turns = threading.Semaphore(_MOST_THREADS)

        def put(rows: NDArray[np.intp], frames: NDArray, found: Counter[str]) -> Counter[str]:
            totals[rows] = frame_totals(frames)
            # A flash that is about to be left out must not widen all the other frames.
            wait = totals[rows] > bright
            wait[wait] = ~store.holds(frames[wait].max(axis=(1, 2)))
            frames[wait], postponed[rows] = 0, wait
            store.put(np.searchsorted(own, rows), frames)
            return found

        def read(rows: NDArray[np.intp]) -> Counter[str]:
            with turns:
                return put(*converted(rows, source.read(stored[rows])))

        rest = np.setdiff1d(own, sample[0], assume_unique=True)
        found = [put(*first.pop()) for _ in range(len(first))]
        found += pool.map(read, (rest[part] for part in source.batches(stored[rest])))
        mended.update(sum(found, Counter()))
        return store

    def read_postponed() -> None:
        rows = np.flatnonzero(postponed & ~bad)
        for part, raw in source.blocks(stored[rows]):
            store.put(np.searchsorted(own, rows[part]), converter.convert(raw))

    store = on_each_rank(pool, read_all)
    if not pool.sum(totals).any():
        raise no_counts(source.name)
    empty, flashed = find_bad_frames(totals, places, gain)
    shade = np.zeros(len(totals)) if keep_shaded else find_shade(totals, places, gain)
    shaded = shade > 0
    if (shaded & ~empty).any():
        findings.append(say.frames_shaded(shaded.sum(), shaded.mean()))
        empty, flashed = empty & ~shaded, flashed & ~shaded
    bad = empty | flashed | shaded
    on_each_rank(pool, read_postponed)
    repeated = find_repeats(store.frames, own, stored, totals * ~bad, gain, pool)
    bad |= repeated
    store.keep(~bad[own])
    left_out = {"empty": stored[empty], "flashed": stored[flashed], "repeated": stored[repeated]}
    _report(sum(pool.gather(mended), Counter()), left_out, findings)
    return store.frames, own[~bad[own]], np.flatnonzero(bad), shade


def _in_blocks(sample: Block) -> Iterator[Block]:
    count = 1 + sample[1].nbytes // BLOCK_BYTES
    return zip(np.array_split(sample[0], count), np.array_split(sample[1], count), strict=True)


def _report(mended: Counter[str], left_out: dict[str, NDArray], findings: list[Finding]) -> None:
    if noise := mended.pop("noise", 0):
        findings.append(say.noise_zeroed(noise))
    for kind, count in sorted(mended.items()):
        findings.append(say.readings_replaced(kind, count))
    for kind, numbers in left_out.items():
        if len(numbers):
            findings.append(say.frames_left_out(kind, sorted(numbers)))
