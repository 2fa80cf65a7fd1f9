"""From a detector's frames and the user's settings to what the solver needs."""

from .experiment import Experiment, Summary
from .geometry import Geometry
from .steps import prepare

__all__ = ["Experiment", "Geometry", "Summary", "prepare"]
