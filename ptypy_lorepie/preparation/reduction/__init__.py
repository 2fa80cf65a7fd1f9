"""Fewer pixels for the same image: a narrower probe window, and less of the dark field."""

from .choice import choose_reduction
from .grids import Reduction

__all__ = ["Reduction", "choose_reduction"]
