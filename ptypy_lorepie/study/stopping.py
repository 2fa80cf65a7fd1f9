"""A study's answer to SIGUSR1: it keeps the finished runs, and drops those under way."""

from dataclasses import dataclass
from pathlib import Path

from ..parallel.pool import WorkerPool
from ..pipeline.signals import StopRequest, stop_error


@dataclass(frozen=True)
class Stop:
    request: StopRequest
    pool: WorkerPool
    folder: Path

    @property
    def asked(self) -> bool:
        """Whether this rank has had the signal."""
        return bool(self.request.number)

    def leave_if_asked(self) -> None:
        """Stop all ranks if one has had the signal. Every rank calls this."""
        if number := self.request.agreed(self.pool):
            raise stop_error(
                number,
                f"Stopped. Finished runs are kept in {self.folder}: run it again to continue.",
            )
