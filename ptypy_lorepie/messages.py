"""What preparation tells the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_CARRIED = "_messages_before"


@dataclass
class Messages:
    notes: list[str] = field(default_factory=list)
    """What was done to the data, or assumed."""
    warnings: list[str] = field(default_factory=list)
    """What may spoil the image."""

    def add(self, other: "Messages") -> None:
        self.notes += other.notes
        self.warnings += other.warnings

    @contextmanager
    def kept_on_error(self) -> Iterator[None]:
        """An error carries what has been said so far, which often holds its true cause."""
        try:
            yield
        except Exception as error:
            later = said_before(error)
            notes = dict.fromkeys(self.notes + later.notes)
            warnings = dict.fromkeys(self.warnings + later.warnings)
            setattr(error, _CARRIED, Messages(list(notes), list(warnings)))
            raise


def said_before(error: BaseException) -> Messages:
    """What `error` carries, or else the error that it was raised from."""
    if hasattr(error, _CARRIED):
        return getattr(error, _CARRIED)
    return said_before(error.__cause__) if error.__cause__ else Messages()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
