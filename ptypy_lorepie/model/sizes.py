"""The frame sides that the compiled transforms take."""

from itertools import count


def is_fast(side: int) -> bool:
    """Whether `side` is a multiple of 16 with no prime factor above 5."""
    if side <= 0 or side % 16:
        return False
    for prime in (2, 3, 5):
        while side % prime == 0:
            side //= prime
    return side == 1


def next_fast(side: int) -> int:
    return next(filter(is_fast, count(side)))
