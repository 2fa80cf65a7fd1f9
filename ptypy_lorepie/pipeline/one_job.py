"""MPI ranks share one job. Those that were given another would end without having done it."""

import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..launch import OPT_OUT
from ..parallel.pool import WorkerPool
from ..paths import user_path
from ..readers import files_read

_SAMPLE_BYTES = 2**20


def require_one_job(pool: WorkerPool, data: Any, output: Path | None, request: object) -> None:
    """`request` is whatever else the ranks must agree on. Every rank calls this."""

    def differ(own: object) -> bool:
        return any(other != own for other in pool.gather(own))

    if pool.size == 1:
        return
    path = os.path.realpath(user_path(data)) if isinstance(data, str | os.PathLike) else ""
    # Each node may have its own copy of the data, in a folder of its own.
    if differ((output and os.path.realpath(output), request, bool(path))) or (
        (not path or differ(path)) and differ(_sample(path or data))
    ):
        raise InputError(
            "The MPI ranks were given different data, outputs or settings, but they share one "
            f"job. {OPT_OUT} In Python, reconstruct(comm=MPI.COMM_SELF) does that too."
        )


def _sample(data: Any) -> object:
    """Checksums from the middle of the data."""
    if isinstance(data, np.ndarray) and data.size and data.ndim:
        return data.shape, zlib.crc32(data[len(data) // 2].tobytes())
    if not isinstance(data, str):
        return None
    sums = []
    files = files_read(data)
    for file in files[:: max(1, len(files) // 4)]:
        try:
            with file.open("rb") as stream:
                stream.seek(max(0, file.stat().st_size - _SAMPLE_BYTES) // 2)
                sums.append(zlib.crc32(stream.read(_SAMPLE_BYTES)))
        except OSError:
            return None
    # What follows the file's name chooses an array in it.
    return Path(data).name, sums
