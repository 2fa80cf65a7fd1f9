"""One scan that is spread over several arrays or files."""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import Finding
from ..findings import readers as found
from .limits import show_shape
from .source import FrameSource


class JoinedFrames(FrameSource):
    """Part k has `counts[k]` frames like those of `first`, and is open only while it is read."""

    def __init__(
        self,
        name: str,
        first: FrameSource,
        counts: Sequence[int],
        open_part: Callable[[int], AbstractContextManager[FrameSource]],
        scan_shape: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(name, (*(scan_shape or [sum(counts)]), *first.frame_shape), first.dtype)
        self._starts = np.cumsum([0, *counts])
        self._open_part = open_part

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        order = np.argsort(indices)
        parts = np.searchsorted(self._starts, indices[order], "right") - 1
        numbers, firsts = np.unique(parts, return_index=True)
        for number, places in zip(numbers.tolist(), np.split(order, firsts[1:]), strict=True):
            start, stop = self._starts[number : number + 2]
            with self._open_part(number) as part:
                self._check(part, stop - start)
                for within, block in part.blocks(indices[places] - start):
                    frames[places[within]] = block

    def _check(self, part: FrameSource, count: int) -> None:
        fits = (part.count, part.frame_shape) == (count, self.frame_shape)
        if not fits or not np.can_cast(part.dtype, self.dtype):
            raise InputError(
                f"{part.name} holds {show_shape((part.count, *part.frame_shape))} of "
                f"{part.dtype.name}, where the rest of the scan has "
                f"{show_shape((count, *self.frame_shape))} of {self.dtype.name}. "
                "Replace it, or move it away if it is no part of the scan."
            )


def natural_key(name: str) -> list[str | int]:
    """Sorts frame_2 before frame_10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def name_pattern(name: str) -> str:
    """What the names of one numbered series share, as a shell pattern."""
    return re.sub(r"[0-9]+", "*", name.casefold())


def numbering(names: Sequence[str]) -> tuple[tuple[int, int] | None, tuple[Finding, ...]]:
    """The raster that two counters in the sorted names spell, if any, and any gap in them."""
    rows = [natural_key(name)[1::2] for name in names]
    if len({len(row) for row in rows}) > 1:
        return None, ()
    counters = [values for column in zip(*rows, strict=True) if len(values := set(column)) > 1]
    if len(counters) == 2 and len(counters[0]) * len(counters[1]) == len(names):
        return (len(counters[0]), len(counters[1])), ()
    if len(counters) == 1:
        numbers = sorted(map(int, counters[0]))
        steps = [after - before for before, after in pairwise(numbers)]
        if min(steps) == 1 < max(steps):
            gap = next(number for number, step in zip(numbers, steps, strict=False) if step > 1)
            return None, (found.gap_in_numbering(numbers[0], numbers[-1], len(numbers), gap + 1),)
    return None, ()
