"""Numba's cache on disk, with a checksum: damaged machine code would crash the process."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize


class _WithChecksum(caching.CompileResultCacheImpl):
    def reduce(self, kernel: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(kernel))
        return zlib.crc32(code), code

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, code = payload
        if zlib.crc32(code) != checksum:
            raise ValueError("The cached kernel is damaged.")
        return super().rebuild(target_context, pickle.loads(code))


class KernelCache(caching.FunctionCache):
    """Whatever is wrong with its files costs a compilation, and no more."""

    _impl_class = _WithChecksum

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own would first load all that it takes to compile, in a quarter of a second.
            return self._load_overload(sig, target_context)
        except Exception:
            # The index may be what is damaged, and saving would read it again.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
