"""Add the plugin to Ptypy without importing Ptypy, which is slow and starts MPI."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

from .launch import mpi_hidden_if_alone

_PLUGIN = f"{__package__}.plugin"


class _ThenRegister(Loader):
    def __init__(self, loader: Loader) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__spec__.loader = module.__loader__ = self._loader
        with mpi_hidden_if_alone():
            self._loader.exec_module(module)
        import_module(_PLUGIN)


class _PtypyWatcher(MetaPathFinder):
    _searching = False

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname != "ptypy" or self._searching:
            return None
        self._searching = True
        try:
            spec = find_spec(fullname)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _ThenRegister(spec.loader)
        return spec


def register_with_ptypy() -> None:
    """Register now if Ptypy is loaded, and otherwise as soon as it is."""
    if sys.modules.get("ptypy") is not None:
        import_module(_PLUGIN)
    else:
        sys.meta_path.insert(0, _PtypyWatcher())
