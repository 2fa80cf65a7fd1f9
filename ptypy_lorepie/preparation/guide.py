"""Where what other scans have shown of the microscope enters a scan's preparation."""

from collections.abc import Callable

from ..calibration.result import CalibrationResult
from ..cleaning.frames import CleanFrames
from ..model.geometry import Geometry

Calibration = Callable[[Geometry], CalibrationResult]


class Guide:
    """As it stands, it knows of no other scan."""

    def optics(self, own: Geometry, cleaned: CleanFrames) -> Geometry:
        """Those to use, once the disc has been measured."""
        return own

    def calibrated(self, known: Geometry, calibration: Calibration) -> CalibrationResult:
        return calibration(known)
