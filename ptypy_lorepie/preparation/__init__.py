"""Assembling an Experiment: clean frames, their geometry, and a start probe and object."""

from ..model.geometry import Geometry
from .experiment import Experiment, Summary
from .steps import prepare

__all__ = ["Experiment", "Geometry", "Summary", "prepare"]
