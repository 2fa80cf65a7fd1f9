"""Results of release 0.1.0 describe no scan, on which Ptypy's `load_run` would hang."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from ..errors import InputError
from ..findings import Finding
from ..findings.run import no_scan_to_load


def never_wait_without_scans(ptycho_class: Any, warn: Callable[[Finding], None]) -> None:
    """`Ptycho.init_data` waits for frames for ever if there is no scan to send any."""
    init_data = ptycho_class.init_data

    @wraps(init_data)
    def if_any_scan(self: Any, *args: Any, **kwargs: Any) -> None:
        if self.model.scans:
            init_data(self, *args, **kwargs)
        elif self.obj.storages:
            warn(no_scan_to_load())
        else:
            raise InputError("The parameters describe no scan. Add one under 'scans'.")

    ptycho_class.init_data = if_any_scan
