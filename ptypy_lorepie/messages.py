"""What preparation tells the user."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .findings import Finding, carried, kept_on_error


@dataclass
class Messages:
    notes: list[str] = field(default_factory=list)
    """What was done to the data, or assumed."""
    warnings: list[str] = field(default_factory=list)
    """What may spoil the image."""

    def add(self, other: "Messages") -> None:
        self.notes += other.notes
        self.warnings += other.warnings

    @classmethod
    def of_header(cls, header: Any) -> "Messages":
        said = cls.of(getattr(header, "findings", ()))
        said.add(cls(list(getattr(header, "notes", ())), list(getattr(header, "warnings", ()))))
        return said

    @classmethod
    def of(cls, findings: Iterable[Finding]) -> "Messages":
        said = cls()
        for each in findings:
            (said.notes if each.level == "note" else said.warnings).append(each.message)
        return said

    def findings(self) -> list[Finding]:
        notes = [Finding("unworded", line) for line in self.notes]
        return notes + [Finding("unworded", line, "warning") for line in self.warnings]

    @contextmanager
    def kept_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            with kept_on_error(self.findings()):
                raise


def said_before(error: BaseException) -> Messages:
    return Messages.of(carried(error))
