"""Moved to the top of the package."""

from ..ranks import failing_together, launched, world

__all__ = ["failing_together", "launched", "world"]
