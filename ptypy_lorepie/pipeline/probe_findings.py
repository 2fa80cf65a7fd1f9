"""What a finished probe tells about the microscope."""

from numpy.typing import NDArray

from ..messages import Messages
from ..preparation import Experiment
from ..settings import Settings


def probe_findings(
    probe: NDArray, experiment: Experiment, settings: Settings, report: dict[str, float]
) -> tuple[dict[str, float], Messages]:
    """Entries for the result's report, and lines for its user. `report` is the method's."""
    return {}, Messages()
