"""Moved to the top of the package."""

from ..ranks import failing_together, world

__all__ = ["failing_together", "world"]
