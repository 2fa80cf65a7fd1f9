"""What preparation tells the user."""

from dataclasses import dataclass, field


@dataclass
class Messages:
    notes: list[str] = field(default_factory=list)
    """What was done to the data, or assumed."""
    warnings: list[str] = field(default_factory=list)
    """What may spoil the image."""

    def add(self, other: "Messages") -> None:
        self.notes += other.notes
        self.warnings += other.warnings


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
