"""How the kernels are compiled and cached."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.extending import intrinsic, register_jitable

_CHOSEN_FEATURES = getattr(numba.config, "CPU_FEATURES", None)
CPU_FEATURES: str = (
    binding.get_host_cpu_features().flatten() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES
)

# No kernel allocates, so reference counting (_nrt) would only cost time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """A Numba intrinsic. Callers leave out its first argument, which Numba's type stub forgets."""
    return intrinsic(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other kernels call."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inner`, for a small function whose vectors must stay in registers."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # Numba's cache sees changes to the entry's own file alone, and files for different processors
    # can swap places when a cluster's nodes compile at once. A name of its own prevents both.
    function.__qualname__ += "_" + _fingerprint(Path(inspect.getfile(function)).parent)
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(nogil=True, **_OPTIONS)(function)


@cache
def _fingerprint(folder: Path) -> str:
    digest = hashlib.sha256(f"{binding.get_host_cpu_name()} {CPU_FEATURES}".encode())
    for source in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]
