"""LoRePIE (l0-regularised ePIE) for low-dose ptychography.

Importing this package adds its engines and its loader to Ptypy, whichever is imported first.
The names in ``__all__`` are the public interface; every module below them is private.
"""

from importlib import import_module
from typing import Any

from ._registration import register_with_ptypy

__version__ = "0.3.0"

# Loaded on first use, so that `lorepie --help` waits for neither NumPy nor Numba.
_HOMES = {
    "DivergenceError": "errors",
    "Finding": "findings.finding",
    "InputError": "errors",
    "Result": "output.result",
    "denoise": "priors.denoise",
    "electron_scan": "plugin.loader",
    "load_result": "output.ptyr",
    "reconstruct": "pipeline.reconstruct",
    "run_batch": "batch.run",
    "run_study": "study.run",
    "simulate": "simulation.scan",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module(".metrics", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "metrics", "__version__"]


register_with_ptypy()
