"""What Ptypy would fail at only after the last sweep, or when it opens a result."""

from functools import wraps
from typing import Any

import numpy as np
from ptypy.core import Ptycho

from ..errors import InputError
from .warn import warn

_FORMATS = ("minimal", "dls", "used_params", "dump")


def prepare_to_save(ptycho: Any) -> None:
    io = ptycho.p.io
    # Ptypy writes that format only by way of stopping its server.
    fullflat = io.rformat == "fullflat"
    if io.rfile and io.rformat not in _FORMATS and not (fullflat and io.interaction.active):
        raise InputError(
            f"Ptypy cannot save io.rformat='{io.rformat}'"
            f"{' without its interaction server' * fullflat}. Use {', '.join(_FORMATS)}."
        )
    for model in ptycho.model.scans.values():
        # "used_params" reads this, and most of Ptypy's own loaders lack it.
        if not hasattr(model.ptyscan, "p"):
            model.ptyscan.p = model.p.data


def unsaved_positions(ptycho: Any) -> dict[str, Any]:
    """For an engine's record, since Ptypy leaves the positions out of one format."""
    if ptycho.p.io.rformat != "used_params" or not ptycho.record_positions:
        return {}
    positions = {
        name: np.array([view.coord for view in storage.views if _is_first_wave(view)])
        for name, storage in ptycho.obj.storages.items()
    }
    return {"positions": positions}


def _is_first_wave(view: Any) -> bool:
    return view.pod is view.pod.di_view.pod


def never_wait_without_scans() -> None:
    """`Ptycho.init_data` waits for frames for ever if there is no scan to send any.

    Results of release 0.1.0 describe none, and `load_run` calls it.
    """
    init_data = Ptycho.init_data

    @wraps(init_data)
    def if_any_scan(self: Any, *args: Any, **kwargs: Any) -> None:
        if self.model.scans:
            init_data(self, *args, **kwargs)
        elif self.obj.storages:
            warn("This result describes no scan, so no frames were loaded.")
        else:
            raise InputError("The parameters describe no scan. Add one under 'scans'.")

    Ptycho.init_data = if_any_scan
