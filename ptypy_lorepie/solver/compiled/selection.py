"""The size of the K-th largest term, found exactly and without sorting.

Sizes are searched as the integers that share their bits, which are in the same order.
"""

import numpy as np

from ...model.compiled.compiler import inlined, inner
from ...model.compiled.memory import POINT, load, store
from ...model.compiled.transforms import Pointer
from ...model.compiled.vectors import LANES, count_bits, lane_bits, lowest_bit, spread

_INFINITY_BITS = 0x7F800000
_GROUP = 64 // LANES
"""So many vectors share one branch, which no processor could predict."""
_FIRST_HALF_WIDTH = 1 << 20
"""About a tenth of the threshold, which seldom moves further from one patch to the next."""


@inlined
def _as_size(bits: int) -> float:
    return np.int32(bits).view(np.float32)  # type: ignore[return-value]


@inner
def _collect(terms: Pointer, size: int, low: float, high: float, found: Pointer) -> tuple[int, int]:
    """Copy out the sizes in [low, high). Return their number, and that of larger ones."""
    inside = above = 0
    for start in range(0, size, _GROUP * POINT):
        reaching = larger = 0
        for vector in range(_GROUP):
            sizes = abs(load(terms + (start + vector * POINT)))
            reaching |= lane_bits(sizes >= low) << vector * LANES
            larger |= lane_bits(sizes >= high) << vector * LANES
        above += count_bits(larger)
        lanes = reaching & ~larger
        while lanes:
            lane = lowest_bit(lanes)
            found[inside] = abs(terms[start + lane + lane // LANES * LANES])
            inside += 1
            lanes &= lanes - 1
    store(found + inside, spread(-1))
    return inside, above


@inlined
def _count_from(sizes: Pointer, size: int, low: float) -> int:
    count = 0
    for start in range(0, size, LANES):
        count += count_bits(lane_bits(load(sizes + start) >= low))
    return count


@inner
def threshold_for(terms: Pointer, size: int, count: int, guess: float, scratch: Pointer) -> float:
    """The size that exactly `count` terms reach, once surplus ties have been set to zero.

    The terms are the first `LANES` of every `POINT` floats, so one part of a line of points.
    Zeros follow them, up to a whole `_GROUP`.
    """
    if count == 0:
        return np.inf
    width, middle = _FIRST_HALF_WIDTH, int(np.float32(guess).view(np.int32))
    low, high = max(middle - width, 1), min(middle + width, _INFINITY_BITS)
    while True:
        inside, above = _collect(terms, size, _as_size(low), _as_size(high), scratch)
        width *= 3
        if above >= count and high < _INFINITY_BITS:
            low, high = high, min(high + width, _INFINITY_BITS)
        elif above + inside < count and low > 1:
            low, high = max(low - width, 1), low
        else:
            break
    wanted = count - above
    if not 0 < wanted <= inside:  # Too few terms are above zero, or too many are not finite.
        return 0
    while high - low > 1:
        middle = (low + high) // 2
        if _count_from(scratch, inside, _as_size(middle)) >= wanted:
            low = middle
        else:
            high = middle
    threshold = _as_size(low)
    surplus, index = _count_from(scratch, inside, threshold) - wanted, size
    while surplus:
        index -= 1
        if index % POINT < LANES and abs(terms[index]) == threshold:
            terms[index] = 0
            surplus -= 1
    return threshold
