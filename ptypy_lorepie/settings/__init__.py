"""Everything that a user can set, checked once. Nothing here imports NumPy."""

from .schema import Settings

__all__ = ["Settings"]
