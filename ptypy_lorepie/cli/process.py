"""Settings of the whole process, which a command may change and a library may not."""

import atexit
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_REUSED_BYTES = 2**27, 2**25


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Around imports. They make no garbage, and the collector would search them time and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        # Nor need it take all modules apart on the way out.
        atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Let glibc reuse NumPy's temporary arrays. Fresh pages cost more than the sums in them."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
