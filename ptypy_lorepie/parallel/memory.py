"""Whether a job fits, known before anything large is allocated."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from ..errors import NoRoom
from ..findings import flag
from .pool import WorkerPool

WORKING_BYTES = 285 * 10**6
"""Python, its libraries, the kernels and a figure: what the smallest run takes."""
_LOADED_AT_START = 110 * 10**6
_ADDRESSES, _ADDRESSES_PER_THREAD = 220e6, 72e6
_DATA, _DATA_PER_THREAD = 40e6, 8e6
"""Set aside for code, stacks and heaps but never filled. Each kind of ulimit counts them."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_REUSED_BYTES = 2**27, 2**25
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def show_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:.0f} MB"


@dataclass(frozen=True)
class Room:
    """The bytes that each rank on this node may have at its peak."""

    bytes: float
    limit: str
    ranks_on_node: int

    @classmethod
    def measure(cls, pool: WorkerPool) -> "Room":
        """The part of `WORKING_BYTES` that every process has from its start counts as room."""
        sharing = pool.gather(platform.node()).count(platform.node())
        shared = [(psutil.virtual_memory().available, "this machine's free memory")]
        shared += [(free, "the job's memory limit") for free in cgroup_room()]
        rooms = [(free / sharing, limit) for free, limit in shared]
        rooms += [(free, "the process's ulimit") for free in _rlimit_room(pool.workers)]
        free, limit = min(rooms)
        return cls(max(free + _LOADED_AT_START, 0), limit, sharing)

    def require(self, needed: float, purpose: str, mend: str) -> None:
        needed += WORKING_BYTES
        if needed > self.bytes:
            each = f" on each of {self.ranks_on_node} ranks" if self.ranks_on_node > 1 else ""
            raise NoRoom(
                f"This job needs {show_bytes(needed)} of memory{each} for {purpose}, but "
                f"{self.limit} leaves {show_bytes(self.bytes)}. {mend}"
            )

    def require_frames(
        self, count: int, side: int, itemsize: float, every: int, binning: int, on_raster: bool
    ) -> float:
        """The bytes of `count` frames, which are refused if they do not fit."""
        size = float(count) * side**2 * itemsize
        shrink = size / max(self.bytes - WORKING_BYTES, size / 1e6, 1)
        # Binning may take the next wider type, which halves its gain.
        more_bin = max(2, int((2 * shrink) ** 0.5) + 1)
        more_every = max(2, int(shrink ** (0.5 if on_raster else 1)) + 1)
        self.require(
            size,
            f"{count:,} frames of {side} x {side} pixels",
            f"Use {flag('bin', binning * more_bin)} or {flag('every', every * more_every)}, some "
            "of both, or more nodes under MPI.",
        )
        return size


def unless_memory_runs_out(pool: WorkerPool) -> AbstractContextManager[None]:
    """Around what a finished image can do without. A rank cannot leave: the others would wait."""
    return suppress(MemoryError) if pool.size == 1 else nullcontext()


def release_freed_memory() -> None:
    """Hand back what glibc keeps of freed arrays: about 100 MB after reading and calibrating."""
    if platform.system() == "Linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def keep_freed_memory() -> None:
    """Let glibc reuse NumPy's temporary arrays. Fresh pages cost more than the sums in them.

    It changes the whole process, which a command may do and a library may not.
    """
    if platform.system() == "Linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def cgroup_room(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """What each control group around this process (a container, a Slurm job) has left."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, cache = _CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (mount / controller / part for part in (group, *group.parents)):
            try:
                free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                words = (folder / "memory.stat").read_text().split()
                # Cached files count as used, but give way when memory is needed.
                yield free + int(words[words.index(cache) + 1])
            except (OSError, ValueError):
                continue


def _rlimit_room(workers: int) -> Iterator[float]:
    try:
        import resource
    except ImportError:
        return
    held, threads = psutil.Process().memory_info(), workers - 1
    data = getattr(held, "data", held.rss)
    for kind, used in (
        (resource.RLIMIT_AS, held.vms + _ADDRESSES + threads * _ADDRESSES_PER_THREAD),
        (
            resource.RLIMIT_DATA,
            data + _DATA + threads * _DATA_PER_THREAD,
        ),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - used
