"""What Ptypy would fail at only after the last sweep."""

from typing import Any

import numpy as np

from ..errors import InputError

_FORMATS = ("minimal", "dls", "used_params", "dump")


def check_format(io: Any) -> None:
    # Ptypy writes that format only by way of stopping its server.
    fullflat = io.rformat == "fullflat"
    if io.rfile and io.rformat not in _FORMATS and not (fullflat and io.interaction.active):
        unless = " without its interaction server" if fullflat else ""
        raise InputError(
            f"Ptypy cannot save io.rformat='{io.rformat}'{unless}. Use {', '.join(_FORMATS)}."
        )


def prepare_to_save(ptycho: Any) -> None:
    check_format(ptycho.p.io)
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
