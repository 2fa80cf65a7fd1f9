"""The slices of a thick object, of which Ptypy's storage holds the product."""

import math
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..solver.slices import MOST_SLICES, shared_among

_THREEPIE_SLICES = 2
_STACKS: WeakKeyDictionary[Any, dict[str, "SliceStack"]] = WeakKeyDictionary()
"""By `Ptycho` and storage ID, so that a later engine of the run goes on from the same slices."""


def slicing(number: int | str | None, thickness: Any) -> tuple[int | None, float]:
    """The count of slices and their spacing, from the parameters that ThreePIE also has.

    The count is None where it is to be found.
    """
    if number == "auto":
        if thickness is not None:
            raise InputError('number_of_slices="auto" finds the slice_thickness too. Leave it out.')
        return None, 0.0
    listed = isinstance(thickness, list | tuple)
    gaps = list(thickness) if listed else [] if thickness is None else [thickness]
    count = int(number or (len(gaps) + 1 if listed else _THREEPIE_SLICES if gaps else 1))
    if count == 1:
        return 1, 0.0
    if count > MOST_SLICES:
        raise InputError(f"number_of_slices is {count}. Use at most {MOST_SLICES}.")
    if not gaps or not all(isinstance(gap, Real) and 0 < float(gap) < math.inf for gap in gaps):
        raise InputError(
            f"slice_thickness is {thickness!r}. Give the metres from one slice to the next, "
            "such as 4e-9."
        )
    if listed and (len(gaps) != count - 1 or not np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)):
        raise InputError(
            f"slice_thickness is {thickness!r}, but {count} slices need {count - 1} equal "
            "distances here. Give one number."
        )
    return count, float(gaps[0])


def stack_of(ptycho: Any, storage: Any, count: int) -> "SliceStack":
    stacks = _STACKS.setdefault(ptycho, {})
    if storage.ID not in stacks or len(stacks[storage.ID].slices) != count:
        stacks[storage.ID] = SliceStack(storage, count)
    return stacks[storage.ID]


class SliceStack:
    def __init__(self, storage: Any, count: int) -> None:
        self.slices = np.ones((count, *storage.data.shape[1:]), storage.data.dtype)
        self._origin = np.array(storage.origin)

    def product(self) -> NDArray:
        return self.slices.prod(axis=0, keepdims=True)

    def hold(self, slices: NDArray, storage: Any) -> None:
        """Other slices, which are on the storage's grid."""
        self.slices, self._origin = slices, np.array(storage.origin)

    def follow(self, storage: Any) -> None:
        """Take on the storage's grid, and share any change of its values among the slices."""
        self._regrid(storage)
        obj, shown = storage.data, self.product()
        if np.allclose(obj, shown, rtol=1e-5, atol=0):
            return
        change = obj / shown if shown.all() else obj
        if _flatness(obj) >= _flatness(change):  # A new object, not a change to this one.
            self.slices[:], change = 1, obj
        self.slices *= shared_among(change, len(self.slices))

    def _regrid(self, storage: Any) -> None:
        """Ptypy reformats a storage by whole pixels, and keeps its values in place."""
        first = np.round((storage.origin - self._origin) / storage.psize).astype(int)
        shape, old_shape = storage.data.shape[1:], self.slices.shape[1:]
        if first.any() or shape != old_shape:
            low, high = np.maximum(first, 0), np.minimum(first + shape, old_shape)
            slices = np.ones((len(self.slices), *shape), self.slices.dtype)
            if (low < high).all():
                (top, left), (bottom, right) = low - first, high - first
                kept = self.slices[:, low[0] : high[0], low[1] : high[1]]
                slices[:, top:bottom, left:right] = kept
            self.slices = slices
        self._origin = np.array(storage.origin)


def _flatness(wave: NDArray) -> float:
    """1 if the phase is the same everywhere."""
    return float(abs(np.exp(1j * np.angle(wave)).mean()))
