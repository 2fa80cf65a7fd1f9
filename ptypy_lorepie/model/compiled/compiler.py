"""How the kernels are compiled and cached."""

import hashlib
import inspect
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numba
from llvmlite import binding
from numba.core import event
from numba.extending import intrinsic, register_jitable
from platformdirs import user_cache_path

from ..fallback import KernelError, announce_compiling, loading
from .cache import KernelCache

_CONFIG: Any = numba.config


def _has_wide_vectors(processor: str) -> bool:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    double = "define <16 x i32> @f(<16 x i32> %x) { %y = add <16 x i32> %x, %x ret <16 x i32> %y }"
    machine = binding.Target.from_default_triple().create_target_machine(cpu=processor)
    return "zmm" in machine.emit_assembly(binding.parse_assembly(double))


def _cpu_features() -> str:
    """Numba gives the host's AVX-512 even to a processor without it that NUMBA_CPU_NAME names."""
    if _CONFIG.CPU_FEATURES is not None:
        return str(_CONFIG.CPU_FEATURES)
    features: str = binding.get_host_cpu_features().flatten()
    if _CONFIG.CPU_NAME and "+avx512f" in features and not _has_wide_vectors(_CONFIG.CPU_NAME):
        features = _CONFIG.CPU_FEATURES = re.sub(r"\+(avx512|avx10|evex512)", r"-\1", features)
    return features


CPU_FEATURES = _cpu_features()

# No kernel allocates, so reference counting (_nrt) would only cost time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


class _Announcer(event.Listener):
    """Numba tells it of each function that the cache lacks, the user's own among them."""

    kernels: ClassVar[set[Any]] = set()

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] in self.kernels:
            announce_compiling()

    def on_end(self, event: Any) -> None:
        """The run's next line shows that."""


event.register("numba:compile", _Announcer())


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
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    No kernel raises. So an error is the compiler's, and has changed no argument.
    """
    if _CONFIG.DISABLE_JIT:
        raise KernelError("NUMBA_DISABLE_JIT is set")
    # Numba's cache sees changes to the entry's own file alone, and files for different processors
    # can swap places when a cluster's nodes compile at once. A name of its own prevents both.
    function.__qualname__ += "_" + _fingerprint(Path(inspect.getfile(function)))
    kernel: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if folder := _cache_folder():
        users_choice, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder)
        try:
            kernel._cache = KernelCache(function)
        finally:
            _CONFIG.CACHE_DIR = users_choice
    _Announcer.kernels.add(kernel)

    def call(*arguments: Any) -> Any:
        with loading():
            return kernel(*arguments)

    return call


@cache
def _cache_folder() -> Path | None:
    """Never the package's own folder: pip would leave the files there when it uninstalls."""
    with suppress(OSError, RuntimeError):  # The second is for a user without a home.
        folder = Path(_CONFIG.CACHE_DIR or user_cache_path("ptypy-lorepie", appauthor=False))
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    return None


def _fingerprint(source: Path) -> str:
    """Of the processor, `source`, and every file of the package that it imports, however far."""
    processor = _CONFIG.CPU_NAME or binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{processor} {CPU_FEATURES}".encode())
    files = [source]
    for file in files:
        text = file.read_text("utf-8")
        digest.update(text.encode())
        for dots, module, names in re.findall(r"(?m)^from (\.+)([\w.]*) import (.*)", text):
            base = file.parents[len(dots) - 1].joinpath(*module.split("."))
            found = [base / f"{name}.py" for name in names.split(", ")] + [base.with_suffix(".py")]
            files += [each for each in found if each.is_file() and each not in files]
    return digest.hexdigest()[:12]
